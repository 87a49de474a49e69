/* A queue of bytes between one writer and one reader, which may be different processes.
 *
 * Neither side ever waits for the other, and a side that is killed half-way leaves the ring as it
 * was before its call. The caller owns both the positions and the `capacity` bytes of `data`, and
 * passes the same three to every call. All zeros is an empty ring. `capacity` is a power of two,
 * at most 2^31. */
#ifndef CL_RING_H
#define CL_RING_H

#include <stddef.h>
#include <stdint.h>

#include "cl_status.h"

typedef struct {
    uint32_t written;   /* bytes so far, modulo 2^32 */
    uint32_t apart[15]; /* keeps the two sides on cache lines of their own */
    uint32_t read;
    uint32_t padding[15];
} cl_ring;

/* Appends all `size` bytes, which the reader then sees at once. Costs O(size).
 * Returns CL_FULL, having appended nothing, if they do not fit. */
cl_status cl_ring_write(cl_ring *self, uint8_t *data, uint32_t capacity, const char *bytes,
                        size_t size);

/* How many bytes wait. They end where a write ended. */
uint32_t cl_ring_waiting(const cl_ring *self);

/* Moves the oldest `size` bytes to `out`. Costs O(size).
 * Returns CL_BAD_ARGUMENT, having moved nothing, if fewer wait. */
cl_status cl_ring_read(cl_ring *self, const uint8_t *data, uint32_t capacity, char *out,
                       size_t size);

#endif
