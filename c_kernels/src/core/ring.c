#include "cl_ring.h"

#include <string.h>

/* C99 has no atomics. The order matters on ARM, where a position could overtake its bytes. */
#if defined(_MSC_VER)
#include <intrin.h>
static uint32_t acquire(const uint32_t *position) {
    return (uint32_t)_InterlockedOr((volatile long *)position, 0);
}
static void release(uint32_t *position, uint32_t value) {
    _InterlockedExchange((volatile long *)position, (long)value);
}
#else
static uint32_t acquire(const uint32_t *position) {
    return __atomic_load_n(position, __ATOMIC_ACQUIRE);
}
static void release(uint32_t *position, uint32_t value) {
    __atomic_store_n(position, value, __ATOMIC_RELEASE);
}
#endif

static size_t before_wrap(uint32_t start, uint32_t capacity, size_t size) {
    return size < capacity - start ? size : capacity - start;
}

uint32_t cl_ring_waiting(const cl_ring *self) {
    return acquire(&self->written) - acquire(&self->read);
}

cl_status cl_ring_write(cl_ring *self, uint8_t *data, uint32_t capacity, const char *bytes,
                        size_t size) {
    if (size > capacity - cl_ring_waiting(self)) return CL_FULL;
    const uint32_t start = self->written & (capacity - 1);
    const size_t first = before_wrap(start, capacity, size);
    memcpy(data + start, bytes, first);
    memcpy(data, bytes + first, size - first);
    release(&self->written, self->written + (uint32_t)size);
    return CL_OK;
}

cl_status cl_ring_read(cl_ring *self, const uint8_t *data, uint32_t capacity, char *out,
                       size_t size) {
    if (size > cl_ring_waiting(self)) return CL_BAD_ARGUMENT;
    const uint32_t start = self->read & (capacity - 1);
    const size_t first = before_wrap(start, capacity, size);
    memcpy(out, data + start, first);
    memcpy(out + first, data, size - first);
    release(&self->read, self->read + (uint32_t)size);
    return CL_OK;
}
