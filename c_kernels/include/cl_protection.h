/* Bit fields of a payload, and the rolling counters and checksums that protect it.
 * Every `data` here is the 64 bytes of a cl_frame. */
#ifndef CL_PROTECTION_H
#define CL_PROTECTION_H

#include <stdint.h>

typedef struct {
    uint8_t first_byte;
    uint8_t end_byte; /* one past the last; a shorter frame does not hold the field */
    uint8_t shift;    /* place of the least significant bit in its byte, 0 to 7 */
    uint8_t length;   /* 1 to 64 bits */
    uint8_t big_endian;
} cl_bits;

uint64_t cl_bits_read(const cl_bits *bits, const uint8_t *data);
void cl_bits_write(const cl_bits *bits, uint8_t *data, uint64_t raw);

typedef enum {
    CL_CHECKSUM_NONE,
    CL_CHECKSUM_XOR,  /* of the other bytes */
    CL_CHECKSUM_SUM,  /* of the other bytes, modulo 256 */
    CL_CHECKSUM_E2E1, /* CRC-8 0x1D from 0, over the data ID's bytes and then the other bytes */
    CL_CHECKSUM_E2E2, /* CRC-8 0x2F from 0xFF, over the other bytes and the data ID; inverted */
    CL_CHECKSUM_E2E5, /* CRC-16 0x1021 from 0xFFFF, over the other bytes and the data ID's two;
                         it takes two bytes, the low one first */
    CL_CHECKSUM_TSC1  /* J1939's SPN 4207, in the top half of its byte; it covers `frame_id` too */
} cl_checksum_kind;   /* E2E profile 11 has the CRC of profile 1, and 22 that of 2. */

typedef struct {
    cl_checksum_kind kind;
    uint8_t length; /* one past the last byte that is protected */
    uint8_t checksum_byte;
    uint8_t data_id_bytes;  /* 1 or 2, for profile 1 */
    uint8_t data_id[16][2]; /* for each value of the counter's low four bits */
    cl_bits counter;
    uint32_t modulus;  /* the counter runs from 0 to modulus - 1; 0 if there is none */
    uint32_t max_jump; /* the largest advance that a receiver accepts */
    int64_t last;      /* the last counter sent or seen; start it at -1 */
    uint64_t missed;   /* frames that the accepted jumps left out */
    /* The receiver's memory, by which it knows a sender that goes round a few stale frames.
     * Start these at 0. */
    uint32_t last_digest, before_last; /* of the last two payloads */
    uint32_t since_break[16];          /* digests, by the counter's low four bits */
    uint32_t unproven;  /* what the count lacks of a whole round since its last break */
    uint8_t looping;    /* it broke back to a frame that had come before */
    uint8_t first_byte; /* the first that is protected */
    cl_bits id_nibble;  /* where a part of the data ID is sent; of length 0 if none is */
    uint8_t id_nibble_value;
    uint32_t frame_id; /* for CL_CHECKSUM_TSC1; cl_encode and cl_decode set it for each frame */
} cl_protection;

typedef enum {
    CL_FRAME_GOOD,
    CL_FRAME_SHORT,
    CL_FRAME_BAD_CHECKSUM,
    CL_FRAME_REPEATED,
    CL_FRAME_OUT_OF_SEQUENCE /* the receiver takes up the count from this frame */
} cl_frame_verdict;

/* The checksum that `data` should carry, and the low byte of it, which is all but for profile 5. */
uint16_t cl_protection_checksum16(const cl_protection *self, const uint8_t *data);
uint8_t cl_protection_checksum(const cl_protection *self, const uint8_t *data);

/* Writes the next counter and the data ID's nibble, then the checksum. */
void cl_protection_seal(cl_protection *self, uint8_t *data);

/* Judges a received payload of `length` bytes. One that is short or damaged changes nothing.
 * A frame is also a repeat if it equals the one before the last. So are frames that have come
 * before, from a second break in the count that leads back to one, until a new frame comes. */
cl_frame_verdict cl_protection_check(cl_protection *self, const uint8_t *data, unsigned length);

#endif
