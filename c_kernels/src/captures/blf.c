#include <string.h>

#include "cl_binary_log.h"
#include "frame_fields.h"
#include "../common/little_endian.h"

#define BASE_BYTES 16      /* "LOBJ", header size, header version, object size, type */
#define STAMPED_BYTES 32   /* then flags, and the time stamp at 24 */
#define LARGEST_FRAME 1000 /* no object that holds a frame comes near this */
#define LARGEST_OBJECT (1u << 26)
#define TEN_MICROSECONDS 1u

enum {
    CAN_MESSAGE = 1,
    CAN_ERROR = 2,
    APP_TEXT = 65,
    CAN_ERROR_EXT = 73,
    CAN_MESSAGE_2 = 86,
    CAN_FD_MESSAGE = 100,
    CAN_FD_MESSAGE_64 = 101,
    CAN_FD_ERROR_64 = 104,
    RESTORE_POINTS = 115
};

static bool is_frame(uint32_t type) {
    return type == CAN_MESSAGE || type == CAN_ERROR || type == CAN_ERROR_EXT ||
           type == CAN_MESSAGE_2 || type == CAN_FD_MESSAGE || type == CAN_FD_MESSAGE_64 ||
           type == CAN_FD_ERROR_64;
}

static uint16_t flag_if(uint32_t bit, uint16_t flag) {
    return bit ? flag : 0;
}

static void set_content(cl_frame *frame, const uint8_t *id, size_t length, const uint8_t *data) {
    set_id(frame, read_u32(id) & MAX_EXTENDED_ID, id[3] & 0x80);
    frame->length = (uint8_t)length;
    if (!(frame->flags & CL_FRAME_REMOTE)) memcpy(frame->data, data, length);
}

static bool read_message(const uint8_t *body, size_t size, bool fd_form, cl_frame *frame) {
    if (size < (fd_form ? 84u : 16u)) return false;
    frame->flags = flag_if(body[2] & 1, CL_FRAME_SENT) | flag_if(body[2] & 0x80, CL_FRAME_REMOTE);
    bool fd = fd_form && body[13] & 1;
    size_t length = length_of_code(body[3], fd);
    if (fd)
        frame->flags |=
            CL_FRAME_FD | flag_if(body[13] & 2, CL_FRAME_BRS) | flag_if(body[13] & 4, CL_FRAME_ESI);
    if (fd_form && !(frame->flags & CL_FRAME_REMOTE) && body[14] < length) length = body[14];
    set_content(frame, body + 4, length, body + (fd_form ? 20 : 8));
    return true;
}

static bool read_message_64(const uint8_t *body, size_t size, size_t header, cl_frame *frame) {
    if (size < 40 || body[2] > 64) return false;
    uint32_t flags = read_u32(body + 12);
    bool fd = flags & 0x1000;
    frame->flags = flag_if(fd, CL_FRAME_FD) | flag_if(flags & 0x2000, CL_FRAME_BRS) |
                   flag_if(flags & 0x4000, CL_FRAME_ESI) | flag_if(body[34], CL_FRAME_SENT) |
                   flag_if(!fd && flags & 0x10, CL_FRAME_REMOTE);
    size_t stored = size - 40, extension = body[35];
    if (extension >= header + 40 && extension - header - 40 < stored)
        stored = extension - header - 40;
    if (frame->flags & CL_FRAME_REMOTE) stored = 0;
    set_content(frame, body + 4, body[2] < stored ? body[2] : stored, body + 40);
    /* Vector's own tools read the bytes that are claimed but not stored as zeros. */
    frame->length = frame->flags & CL_FRAME_REMOTE ? length_of_code(body[1], false) : body[2];
    if (frame->length > 8) frame->flags |= CL_FRAME_FD;
    return true;
}

static bool set_channel(cl_blf_reader *self, uint32_t number, cl_frame *frame) {
    uint32_t place = 0;
    while (place < self->channel_count && self->channels[place] != number) place++;
    if (place == sizeof self->channels / sizeof *self->channels) return false;
    if (place == self->channel_count) self->channels[self->channel_count++] = (uint16_t)number;
    frame->channel = (uint8_t)place;
    return true;
}

static bool read_frame(cl_blf_reader *self, const uint8_t *object, size_t size, uint32_t type,
                       cl_frame *frame) {
    size_t header = read_u16(object + 4);
    if (header < STAMPED_BYTES || size < header + 4) return false;
    memset(frame, 0, sizeof *frame);
    /* Signed: a frame may come before the start of the measurement. */
    uint64_t bits = read_u64(object + 24);
    int64_t stamp = bits > INT64_MAX ? -(int64_t)~bits - 1 : (int64_t)bits;
    int64_t unit = read_u32(object + 16) == TEN_MICROSECONDS ? 10000 : 1;
    int64_t most = unit == 1 ? MAX_STAMP : MAX_STAMP / 10000;
    if (stamp > most || stamp < -most) return false;
    frame->time = stamp * unit;
    const uint8_t *body = object + header;
    bool narrow = type == CAN_FD_MESSAGE_64 || type == CAN_FD_ERROR_64;
    if (!set_channel(self, narrow ? body[0] : read_u16(body), frame)) return false;
    if (type == CAN_FD_MESSAGE_64) return read_message_64(body, size - header, header, frame);
    if (type == CAN_MESSAGE || type == CAN_MESSAGE_2 || type == CAN_FD_MESSAGE)
        return read_message(body, size - header, type == CAN_FD_MESSAGE, frame);
    frame->flags = CL_FRAME_ERROR;
    frame->id = BUS_ERROR_CLASS;
    return true;
}

cl_status cl_blf_read(cl_blf_reader *self, const uint8_t *data, size_t size, cl_frame *frames,
                      size_t capacity, size_t *used, size_t *count) {
    size_t done = 0, written = 0;
    cl_status status = CL_OK;
    for (;;) {
        size_t passed = self->skip < size - done ? (size_t)self->skip : size - done;
        self->skip -= passed;
        done += passed;
        if (size - done < BASE_BYTES) break;
        const uint8_t *object = data + done;
        uint32_t bytes = read_u32(object + 8), type = read_u32(object + 12);
        if (memcmp(object, "LOBJ", 4) || bytes < BASE_BYTES ||
            bytes > (is_frame(type) ? LARGEST_FRAME : LARGEST_OBJECT)) {
            /* Writers pad objects in differing ways, with up to 7 bytes. */
            size_t padding = 1;
            while (padding < 8 && memcmp(object + padding, "LOBJ", 4)) padding++;
            if (padding == 8 && !self->lost) self->damaged++;
            if (padding == 8) self->lost = true;
            done += padding;
            continue;
        }
        self->lost = false;
        if (!is_frame(type)) {
            self->events += type != APP_TEXT && type != RESTORE_POINTS;
            self->skip = bytes;
            continue;
        }
        if (bytes > size - done) break;
        if (written == capacity) {
            status = CL_FULL;
            break;
        }
        if (read_frame(self, object, bytes, type, &frames[written]))
            written++;
        else
            self->damaged++;
        done += bytes;
    }
    *used = done;
    *count = written;
    return status;
}
