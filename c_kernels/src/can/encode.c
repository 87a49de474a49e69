#include <math.h>
#include <string.h>

#include "cl_codec.h"

static uint64_t to_bits(cl_number_kind kind, double raw) {
    uint64_t bits;
    if (kind == CL_UNSIGNED) return (uint64_t)raw;
    if (kind == CL_SIGNED) return (uint64_t)(int64_t)raw;
    if (kind == CL_FLOAT32) {
        float single = (float)raw;
        uint32_t word;
        memcpy(&word, &single, sizeof word);
        return word;
    }
    memcpy(&bits, &raw, sizeof bits);
    return bits;
}

cl_status cl_encode(cl_encoder *self, int64_t time, const double *values) {
    cl_status status = CL_OK;
    for (size_t at = 0; at < self->slot_count; at++) {
        const cl_slot *slot = &self->slots[at];
        const cl_field *field = &slot->field;
        double raw = (values[at] * slot->gain + slot->bias - field->offset) / field->scale;
        if (isnan(raw)) {
            cl_bits_write(&field->bits, self->frame.data, slot->raw_missing);
            if (!slot->can_be_missing) {
                self->saturated++;
                status = CL_NOT_FINITE;
            }
            continue;
        }
        if (field->kind == CL_UNSIGNED || field->kind == CL_SIGNED) raw = nearbyint(raw);
        if (raw < slot->raw_low || raw > slot->raw_high) {
            raw = raw < slot->raw_low ? slot->raw_low : slot->raw_high;
            self->saturated++;
        }
        cl_bits_write(&field->bits, self->frame.data, to_bits(field->kind, raw));
    }
    self->frame.time = time;
    self->protection.frame_id = self->frame.id;
    cl_protection_seal(&self->protection, self->frame.data);
    return status;
}
