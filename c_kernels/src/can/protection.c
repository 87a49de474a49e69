#include "cl_protection.h"

#include <string.h>

#include "bits.h"

uint64_t cl_bits_read(const cl_bits *bits, const uint8_t *data) {
    return read_bits(bits, data);
}

void cl_bits_write(const cl_bits *bits, uint8_t *data, uint64_t raw) {
    int direction = bits->big_endian ? -1 : 1;
    int place = bits->big_endian ? bits->end_byte - 1 : bits->first_byte;
    unsigned shift = bits->shift;
    for (unsigned left = bits->length; left > 0; place += direction) {
        unsigned taken = left < 8 - shift ? left : 8 - shift;
        unsigned mask = ((1u << taken) - 1) << shift;
        data[place] = (uint8_t)((data[place] & ~mask) | ((raw << shift) & mask));
        raw >>= taken;
        left -= taken;
        shift = 0;
    }
}

static uint8_t crc8(uint8_t crc, uint8_t byte, uint8_t polynomial) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = (uint8_t)((crc << 1) ^ (crc >> 7) * polynomial);
    return crc;
}

static uint16_t crc16(uint16_t crc, uint8_t byte) {
    crc ^= (uint16_t)(byte << 8);
    for (int bit = 0; bit < 8; bit++) crc = (uint16_t)((crc << 1) ^ (crc >> 15) * 0x1021);
    return crc;
}

static uint16_t absorb(cl_checksum_kind kind, uint16_t sum, uint8_t byte) {
    switch (kind) {
    case CL_CHECKSUM_E2E1: return crc8((uint8_t)sum, byte, 0x1D);
    case CL_CHECKSUM_E2E2: return crc8((uint8_t)sum, byte, 0x2F);
    case CL_CHECKSUM_E2E5: return crc16(sum, byte);
    case CL_CHECKSUM_SUM:
    case CL_CHECKSUM_TSC1: return (uint8_t)(sum + byte);
    default: return sum ^ byte;
    }
}

static cl_bits checksum_bits(const cl_protection *self) {
    uint8_t first = self->checksum_byte;
    if (self->kind == CL_CHECKSUM_E2E5) return (cl_bits){first, (uint8_t)(first + 2), 0, 16, 0};
    if (self->kind == CL_CHECKSUM_TSC1) return (cl_bits){first, (uint8_t)(first + 1), 4, 4, 0};
    return (cl_bits){first, (uint8_t)(first + 1), 0, 8, 0};
}

/* No bit of the sum above its eighth reaches the result. */
static uint16_t fold_tsc1(unsigned sum, uint32_t frame_id) {
    for (frame_id &= 0x1FFFFFFF; frame_id; frame_id >>= 8) sum += frame_id & 0xFF;
    return (uint16_t)(((sum >> 6 & 3) + (sum >> 3) + sum) & 7);
}

uint16_t cl_protection_checksum16(const cl_protection *self, const uint8_t *data) {
    cl_checksum_kind kind = self->kind;
    cl_bits own = checksum_bits(self);
    unsigned counter = self->modulus ? (unsigned)(read_bits(&self->counter, data) & 15) : 0;
    const uint8_t *data_id = self->data_id[counter];
    uint16_t sum = kind == CL_CHECKSUM_E2E5 ? 0xFFFF : kind == CL_CHECKSUM_E2E2 ? 0xFF : 0;
    if (kind == CL_CHECKSUM_E2E1)
        for (unsigned place = 0; place < self->data_id_bytes; place++)
            sum = absorb(kind, sum, data_id[place]);
    for (unsigned place = self->first_byte; place < self->length; place++)
        if (place < own.first_byte || place >= own.end_byte) sum = absorb(kind, sum, data[place]);
    switch (kind) {
    case CL_CHECKSUM_E2E2: return absorb(kind, sum, data_id[0]) ^ 0xFF;
    case CL_CHECKSUM_E2E5: return crc16(crc16(sum, data_id[0]), data_id[1]);
    case CL_CHECKSUM_TSC1: return fold_tsc1(sum + counter, self->frame_id);
    default: return sum;
    }
}

uint8_t cl_protection_checksum(const cl_protection *self, const uint8_t *data) {
    return (uint8_t)cl_protection_checksum16(self, data);
}

void cl_protection_seal(cl_protection *self, uint8_t *data) {
    if (self->modulus) {
        self->last = (self->last + 1) % self->modulus;
        cl_bits_write(&self->counter, data, (uint64_t)self->last);
    }
    if (self->id_nibble.length) cl_bits_write(&self->id_nibble, data, self->id_nibble_value);
    cl_bits checksum = checksum_bits(self);
    if (self->kind != CL_CHECKSUM_NONE)
        cl_bits_write(&checksum, data, cl_protection_checksum16(self, data));
}

/* FNV-1a of the payload; never 0, which marks an empty place. */
static uint32_t digest_of(const uint8_t *data, unsigned length) {
    uint32_t digest = 2166136261u;
    for (unsigned place = 0; place < length; place++) digest = (digest ^ data[place]) * 16777619u;
    return digest ? digest : 1;
}

/* Whether the frame has come before, since the sequence last ran for a whole round. */
static int has_come_before(cl_protection *self, int64_t counter, int64_t jump, uint32_t digest) {
    if (jump > self->max_jump)
        self->unproven = self->modulus;
    else if (self->unproven > jump)
        self->unproven -= (uint32_t)jump;
    else {
        if (self->unproven) memset(self->since_break, 0, sizeof self->since_break);
        self->unproven = 0;
        return 0;
    }
    uint32_t *kept = self->since_break + (counter & 15);
    int is_known = *kept == digest;
    *kept = digest;
    return is_known;
}

static cl_frame_verdict check_sequence(cl_protection *self, const uint8_t *data, unsigned length) {
    int64_t counter = (int64_t)read_bits(&self->counter, data);
    int64_t modulus = self->modulus, last = self->last;
    if (counter >= modulus) return CL_FRAME_OUT_OF_SEQUENCE;
    int64_t jump = last < 0 ? 1 : (counter - last + modulus) % modulus;
    uint32_t digest = digest_of(data, length < 64 ? length : 64);
    /* A counter of one bit can only alternate. */
    if (jump == 0 || (modulus > 2 && digest == self->before_last)) return CL_FRAME_REPEATED;
    self->last = counter;
    self->before_last = self->last_digest;
    self->last_digest = digest;
    int is_known = has_come_before(self, counter, jump, digest);
    self->looping = is_known && (self->looping || jump > self->max_jump);
    if (jump > self->max_jump) return CL_FRAME_OUT_OF_SEQUENCE;
    if (self->looping) return CL_FRAME_REPEATED;
    self->missed += (uint64_t)(jump - 1);
    return CL_FRAME_GOOD;
}

cl_frame_verdict cl_protection_check(cl_protection *self, const uint8_t *data, unsigned length) {
    if (length < self->length) return CL_FRAME_SHORT;
    cl_bits checksum = checksum_bits(self);
    if (self->kind != CL_CHECKSUM_NONE &&
        read_bits(&checksum, data) != cl_protection_checksum16(self, data))
        return CL_FRAME_BAD_CHECKSUM;
    /* The CRC covers the nibble as it was sent, and so passes another message's. */
    if (self->id_nibble.length && read_bits(&self->id_nibble, data) != self->id_nibble_value)
        return CL_FRAME_BAD_CHECKSUM;
    if (!self->modulus) return CL_FRAME_GOOD;
    return check_sequence(self, data, length);
}
