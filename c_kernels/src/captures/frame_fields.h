/* Rules for a frame's fields that hold in every capture format. */
#ifndef CL_FRAME_FIELDS_H
#define CL_FRAME_FIELDS_H

#include <stdbool.h>

#include "cl_frame.h"

#define MAX_STANDARD_ID 0x7FFu
#define MAX_EXTENDED_ID 0x1FFFFFFFu
#define BUS_ERROR_CLASS 0x80u     /* SocketCAN's CAN_ERR_BUSERROR */
#define MAX_STAMP (INT64_MAX / 2) /* so that the sum of two cannot overflow */

static inline bool set_id(cl_frame *frame, uint32_t id, bool extended) {
    frame->id = id;
    if (extended || id > MAX_STANDARD_ID) frame->flags |= CL_FRAME_EXTENDED;
    return id <= MAX_EXTENDED_ID;
}

/* A classic frame holds 8 bytes whatever its code says. */
static inline uint8_t length_of_code(uint32_t code, bool fd) {
    static const uint8_t fd_lengths[] = {12, 16, 20, 24, 32, 48, 64};
    return code <= 8 ? (uint8_t)code : fd ? fd_lengths[(code > 15 ? 15 : code) - 9] : 8;
}

#endif
