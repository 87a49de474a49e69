#include "hil_capture.h"

#include <math.h>
#include <string.h>

#define TICK 100
#define MARK 0
#define KIND_BITS 2
#define VALUE_BITS 14
#define STEPS_PER_UNIT 16000.0
#define LONGEST_WAIT 5000000
#define READING_PERIOD 1000000

static void put(hil_packer *packer, int first, int bits, uint64_t value) {
    uint64_t shifted = (value & (((uint64_t)1 << bits) - 1)) << first % 8;
    for (int byte = first / 8; shifted; byte++, shifted >>= 8)
        packer->frame.data[byte] |= (uint8_t)shifted;
}

static void send(hil_capture *self, hil_packer *packer, int64_t time) {
    put(packer, 0, self->sequence_bits, packer->sent++);
    packer->frame.time = packer->last_sent = time;
    if (self->frame_count < HIL_MOST_FRAMES) {
        int place = self->frame_count++;
        for (; place && self->frames[place - 1].time > time; place--)
            self->frames[place] = self->frames[place - 1];
        self->frames[place] = packer->frame;
    }
    memset(packer->frame.data, 0, sizeof packer->frame.data);
    packer->filled = 0;
}

void hil_capture_edge(hil_capture *self, int64_t time, int kind) {
    hil_packer *packer = &self->edges;
    int first = self->sequence_bits + packer->filled * (KIND_BITS + self->time_bits);
    put(packer, first, KIND_BITS, (uint64_t)kind);
    put(packer, first + KIND_BITS, self->time_bits, (uint64_t)(time / TICK));
    if (++packer->filled == packer->entries) send(self, packer, time);
}

void hil_capture_value(hil_capture *self, int64_t time, double share) {
    hil_packer *packer = &self->values;
    double steps = fmin(fmax(rint(share * STEPS_PER_UNIT), 0.0), (1 << VALUE_BITS) - 1.0);
    int first = self->sequence_bits + self->time_bits + packer->filled * VALUE_BITS;
    put(packer, first, VALUE_BITS, (uint64_t)steps);
    if (++packer->filled == packer->entries) {
        put(packer, self->sequence_bits, self->time_bits, (uint64_t)(time / TICK));
        send(self, packer, time);
    }
}

void hil_capture_keep_alive(hil_capture *self, int64_t time) {
    while (time - self->edges.last_sent >= LONGEST_WAIT) hil_capture_edge(self, time, MARK);
}

void hil_capture_follow(hil_capture *self, const hil_crank *engine, const hil_exhaust *exhaust,
                        int64_t now) {
    for (int index = 0; index < engine->edge_count; index++) {
        double ago = fmax(engine->time - engine->edges[index].time, 0.0);
        hil_capture_edge(self, now - (int64_t)(ago * 1e9), engine->edges[index].kind);
    }
    double ago = engine->time - (double)exhaust->first_reading * 1e-3;
    int64_t time = now - (int64_t)rint(ago * 1e6) * 1000;
    for (int index = 0; index < exhaust->reading_count; index++, time += READING_PERIOD)
        hil_capture_value(self, time, exhaust->readings[index]);
    hil_capture_keep_alive(self, now);
}
