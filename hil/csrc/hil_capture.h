/* The ECU's timer unit: stamps edges and fast sensor values, and packs them as bench.dbc says.
 *
 * Times are in ns. The caller owns the struct, zeroes it and writes the layout. It takes the frames
 * away, and clears `frame_count`, after each step of the engine; there is room for all of one. */
#ifndef HIL_CAPTURE_H
#define HIL_CAPTURE_H

#include <stdint.h>

#include "hil_crank.h"
#include "hil_exhaust.h"

#define HIL_MOST_FRAMES 2048

/* As the controller's rt.io.frames lays it out. */
typedef struct {
    int64_t time;
    uint32_t id;
    uint16_t flags;
    uint8_t channel, length;
    uint8_t data[64];
} hil_frame;

typedef struct {
    int entries;     /* in a frame */
    hil_frame frame; /* being filled; the caller writes all but its time and data */
    int filled;
    uint32_t sent;
    int64_t last_sent;
} hil_packer;

typedef struct {
    int sequence_bits, time_bits;
    hil_packer edges, values;

    int frame_count;
    hil_frame frames[HIL_MOST_FRAMES]; /* in order of time */
} hil_capture;

void hil_capture_edge(hil_capture *self, int64_t time, int kind);

/* Takes a fast sensor's reading, as a share. They must come at even intervals. */
void hil_capture_value(hil_capture *self, int64_t time, double share);

/* Fills a frame that has waited 5 ms with marks, which only tell the time. */
void hil_capture_keep_alive(hil_capture *self, int64_t time);

/* Takes the edges and the readings of the step that ended `now`, and keeps alive. */
void hil_capture_follow(hil_capture *self, const hil_crank *engine, const hil_exhaust *exhaust,
                        int64_t now);

#endif
