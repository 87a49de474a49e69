#include "cl_protection.h"

#include "bits.h"

uint64_t cl_bits_read(const cl_bits *bits, const uint8_t *data) { return read_bits(bits, data); }

void cl_bits_write(const cl_bits *bits, uint8_t *data, uint64_t raw)
{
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

static uint8_t crc8(uint8_t crc, uint8_t byte, uint8_t polynomial)
{
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++)
        crc = (uint8_t)((crc << 1) ^ (crc >> 7) * polynomial);
    return crc;
}

static uint8_t absorb(cl_checksum_kind kind, uint8_t sum, uint8_t byte)
{
    switch (kind) {
    case CL_CHECKSUM_E2E1: return crc8(sum, byte, 0x1D);
    case CL_CHECKSUM_E2E2: return crc8(sum, byte, 0x2F);
    case CL_CHECKSUM_SUM: return (uint8_t)(sum + byte);
    default: return sum ^ byte;
    }
}

uint8_t cl_protection_checksum(const cl_protection *self, const uint8_t *data)
{
    cl_checksum_kind kind = self->kind;
    const uint8_t *data_id = self->data_id[self->modulus ? read_bits(&self->counter, data) & 15 : 0];
    uint8_t sum = kind == CL_CHECKSUM_E2E2 ? 0xFF : 0;
    if (kind == CL_CHECKSUM_E2E1)
        for (unsigned place = 0; place < self->data_id_bytes; place++)
            sum = absorb(kind, sum, data_id[place]);
    for (unsigned place = 0; place < self->length; place++)
        if (place != self->checksum_byte)
            sum = absorb(kind, sum, data[place]);
    return kind == CL_CHECKSUM_E2E2 ? (uint8_t)~absorb(kind, sum, data_id[0]) : sum;
}

void cl_protection_seal(cl_protection *self, uint8_t *data)
{
    if (self->modulus) {
        self->last = (self->last + 1) % self->modulus;
        cl_bits_write(&self->counter, data, (uint64_t)self->last);
    }
    if (self->kind != CL_CHECKSUM_NONE)
        data[self->checksum_byte] = cl_protection_checksum(self, data);
}

static cl_frame_verdict check_sequence(cl_protection *self, int64_t counter)
{
    int64_t modulus = self->modulus, last = self->last;
    if (counter >= modulus)
        return CL_FRAME_OUT_OF_SEQUENCE;
    if (last < 0) {
        self->last = counter;
        return CL_FRAME_GOOD;
    }
    int64_t jump = (counter - last + modulus) % modulus;
    /* A counter of one bit can only alternate. */
    if (jump == 0 || (modulus > 2 && jump + self->last_jump == modulus))
        return CL_FRAME_REPEATED;
    self->last = counter;
    self->last_jump = (uint32_t)jump;
    int is_covered = (counter - self->origin + modulus) % modulus < self->covered;
    if (jump > self->max_jump) {
        self->looping = (uint8_t)is_covered;
        if (!is_covered) {
            self->origin = (uint32_t)counter;
            self->covered = 1;
        }
        return CL_FRAME_OUT_OF_SEQUENCE;
    }
    if (self->looping && is_covered)
        return CL_FRAME_REPEATED;
    self->looping = 0;
    if (self->covered) {
        int64_t covered = (last - self->origin + modulus) % modulus + jump + 1;
        self->covered = covered < modulus ? (uint32_t)covered : 0;
    }
    self->missed += (uint64_t)(jump - 1);
    return CL_FRAME_GOOD;
}

cl_frame_verdict cl_protection_check(cl_protection *self, const uint8_t *data, unsigned length)
{
    if (length < self->length)
        return CL_FRAME_SHORT;
    if (self->kind != CL_CHECKSUM_NONE &&
        data[self->checksum_byte] != cl_protection_checksum(self, data))
        return CL_FRAME_BAD_CHECKSUM;
    if (!self->modulus)
        return CL_FRAME_GOOD;
    return check_sequence(self, (int64_t)read_bits(&self->counter, data));
}
