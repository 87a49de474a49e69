#ifndef CL_LITTLE_ENDIAN_H
#define CL_LITTLE_ENDIAN_H

#include <stdint.h>

static inline uint32_t read_u16(const uint8_t *at) {
    return at[0] | (uint32_t)at[1] << 8;
}
static inline uint32_t read_u32(const uint8_t *at) {
    return read_u16(at) | read_u16(at + 2) << 16;
}
static inline uint64_t read_u64(const uint8_t *at) {
    return read_u32(at) | (uint64_t)read_u32(at + 4) << 32;
}

#endif
