/* Reading a bit field, inline, since the decoder spends most of its time here. */
#ifndef CL_BITS_INLINE_H
#define CL_BITS_INLINE_H

#include "cl_protection.h"

static inline uint64_t read_bits(const cl_bits *bits, const uint8_t *data) {
    int direction = bits->big_endian ? -1 : 1;
    int place = bits->big_endian ? bits->end_byte - 1 : bits->first_byte;
    uint64_t raw = (uint64_t)(data[place] >> bits->shift);
    for (unsigned have = 8u - bits->shift; have < bits->length; have += 8) {
        place += direction;
        raw |= (uint64_t)data[place] << have;
    }
    return raw & (UINT64_MAX >> (64 - bits->length));
}

#endif
