/* Every bit field that a frame can hold, against a bit-by-bit reading; and the edges of the codec.
 */
#include <assert.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cl_codec.h"

/* `first` counts from the top of byte 0 if big-endian, else from its bottom. */
static cl_bits field_at(int first, int length, int big) {
    int last = first + length - 1;
    cl_bits bits = {(uint8_t)(first / 8), (uint8_t)(last / 8 + 1),
                    (uint8_t)(big ? 7 - last % 8 : first % 8), (uint8_t)length, (uint8_t)big};
    return bits;
}

static uint64_t bit_by_bit(const uint8_t *data, int first, int length, int big) {
    uint64_t raw = 0;
    for (int k = 0; k < length; k++) {
        int at = big ? first + k : first + length - 1 - k;
        raw = raw << 1 | (data[at / 8] >> (big ? 7 - at % 8 : at % 8) & 1);
    }
    return raw;
}

static void fields_read_and_write_only_their_own_bits(void) {
    uint8_t data[64], copy[64];
    for (int k = 0; k < 64; k++) data[k] = (uint8_t)rand();
    for (int big = 0; big < 2; big++)
        for (int length = 1; length <= 64; length++)
            for (int first = 0; first + length <= 512; first++) {
                cl_bits bits = field_at(first, length, big);
                uint64_t raw = cl_bits_read(&bits, data), ones = UINT64_MAX >> (64 - length);
                assert(raw == bit_by_bit(data, first, length, big));
                memcpy(copy, data, 64);
                cl_bits_write(&bits, copy, ~raw);
                assert(bit_by_bit(copy, first, length, big) == (~raw & ones));
                cl_bits_write(&bits, copy, raw);
                assert(memcmp(copy, data, 64) == 0);
            }
}

static void the_lowest_signed_number_survives_a_full_buffer_and_an_odd_address(void) {
    cl_field field = {field_at(448, 64, 0), CL_SIGNED, 1.0, 0.0, UINT64_MAX};
    cl_slot slot = {field, 1.0, 0.0, -0x1p63, 0x1p62, 0, 0};
    cl_encoder encoder = {.frame = {.id = 5, .length = 64}, .slots = &slot, .slot_count = 1};
    double value = -INFINITY;
    assert(cl_encode(&encoder, 7, &value) == CL_OK && encoder.saturated == 1);

    char packed[1 + 2 * sizeof(cl_frame)];
    memcpy(packed + 1, &encoder.frame, sizeof(cl_frame));
    encoder.frame.length = 255;
    memcpy(packed + 1 + sizeof(cl_frame), &encoder.frame, sizeof(cl_frame));
    int32_t buckets[2] = {0, 0};
    cl_tap tap = {.field = field, .sender = -1};
    cl_page page = {.parent = -1, .tap_count = 1};
    cl_route route = {.key = 5, .next = -1, .page_count = 1, .tap_count = 1};
    cl_sample samples[2];
    cl_decoder decoder = {.buckets = buckets,
                          .bucket_bits = 1,
                          .routes = &route,
                          .pages = &page,
                          .taps = &tap,
                          .samples = samples,
                          .capacity = 1};
    assert(cl_decode(&decoder, packed + 1, 2) == CL_FULL);
    decoder.capacity = 2;
    assert(cl_decode_rest(&decoder, packed + 1, 2) == CL_OK && decoder.matched == 2);
    assert(samples[0].value == -0x1p63 && samples[1].value == -0x1p63 && samples[1].time == 7);

    value = NAN;
    assert(cl_encode(&encoder, 8, &value) == CL_NOT_FINITE);
}

int main(void) {
    fields_read_and_write_only_their_own_bits();
    the_lowest_signed_number_survives_a_full_buffer_and_an_odd_address();
    return 0;
}
