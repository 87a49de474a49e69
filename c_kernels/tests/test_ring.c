#include <assert.h>
#include <string.h>

#include "cl_ring.h"

int main(void) {
    cl_ring ring = {0};
    uint8_t data[8];
    char out[8];

    /* Both the buffer and the 32-bit positions wrap on the way. */
    ring.written = ring.read = UINT32_MAX - 20;
    for (int round = 0; round < 16; round++) {
        assert(cl_ring_write(&ring, data, 8, "abcde", 5) == CL_OK);
        assert(cl_ring_write(&ring, data, 8, "wxyz", 4) == CL_FULL);
        assert(cl_ring_write(&ring, data, 8, "fg", 2) == CL_OK);
        assert(cl_ring_waiting(&ring) == 7);
        assert(cl_ring_read(&ring, data, 8, out, 8) == CL_BAD_ARGUMENT);
        assert(cl_ring_read(&ring, data, 8, out, 7) == CL_OK);
        assert(memcmp(out, "abcdefg", 7) == 0);
    }
    assert(cl_ring_write(&ring, data, 8, "12345678", 8) == CL_OK);
    assert(cl_ring_waiting(&ring) == 8);
    return 0;
}
