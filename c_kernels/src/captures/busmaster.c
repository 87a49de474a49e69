/* BUSMASTER:   ***START DATE AND TIME 4:3:2024 10:0:0:0***
 *              10:00:00:0200 Rx 1 0x123 s 2 11 22   */
#include "scan.h"

static bool take_fields(span *text, size_t count, uint32_t *fields) {
    for (size_t i = 0; i < count; i++)
        if ((i && !take(text, ':')) || !take_number(text, 10, &fields[i])) return false;
    return true;
}

static int64_t clock_of(const uint32_t *fields) {
    return (((int64_t)fields[0] * 60 + fields[1]) * 60 + fields[2]) * NS_PER_SECOND;
}

static bool read_start(cl_log_reader *self, span line) {
    uint32_t date[3], clock[4];
    while (!is_empty(line) && digit_of(*line.at) > 9) line.at++;
    if (!take_fields(&line, 3, date) || !take(&line, ' ') || !take_fields(&line, 4, clock))
        return false;
    if (date[0] > 31 || date[1] > 12 || date[2] < 1970 || date[2] > 2100 || clock[0] > 23 ||
        clock[1] > 59 || clock[2] > 60 || clock[3] > 999)
        return false;
    self->origin = days_since_1970(date[2], date[1], date[0]) * NS_PER_DAY + clock_of(clock);
    self->time = self->origin += (int64_t)clock[3] * 1000000;
    return true;
}

static cl_line_kind read_header(cl_log_reader *self, span line) {
    while (take(&line, '*')) continue;
    if (starts_with(line, "start date and time") && !read_start(self, line))
        return CL_LINE_MALFORMED;
    if (starts_with(line, "hex*") || starts_with(line, "dec*"))
        self->decimal = starts_with(line, "dec*");
    const bool elapsed = starts_with(line, "absolute mode");
    const bool relative = starts_with(line, "relative mode");
    if (elapsed || relative || starts_with(line, "system mode"))
        self->elapsed = elapsed, self->relative = relative;
    return CL_LINE_NOTE;
}

/* The last field is in tenths of a millisecond. Other tools write three digits, for ms. */
static bool read_stamp(cl_log_reader *self, span word) {
    uint32_t clock[3], part;
    if (!take_fields(&word, 3, clock) || !take(&word, ':')) return false;
    const int64_t tick = size_of(word) == 3 ? 1000000 : 100000;
    if (!is_number(word, 10, &part) || part > 9999 || clock[0] > 99999 || clock[1] > 59 ||
        clock[2] > 60)
        return false;
    int64_t stamp = clock_of(clock) + part * tick;
    if (self->elapsed) {
        stamp += self->origin;
    } else if (!self->relative) {
        stamp += self->time - self->time % NS_PER_DAY;
        if (stamp < self->time - NS_PER_DAY / 2) stamp += NS_PER_DAY;
        /* A frame from just before midnight, written after one from just after it. */
        if (stamp > self->time + NS_PER_DAY - 60 * (int64_t)NS_PER_SECOND && stamp > NS_PER_DAY)
            stamp -= NS_PER_DAY;
    }
    return cl_scan_stamp(self, stamp);
}

cl_line_kind cl_busmaster_line(cl_log_reader *self, span line, cl_frame *frame) {
    if (*line.at == '*') return read_header(self, line);
    if (!read_stamp(self, next_word(&line))) return CL_LINE_MALFORMED;
    const span direction = next_word(&line), channel = next_word(&line);
    if (is_word(direction, "tx"))
        frame->flags |= CL_FRAME_SENT;
    else if (!is_word(direction, "rx"))
        return is_empty(channel) ? CL_LINE_MALFORMED : CL_LINE_EVENT;
    span name = next_word(&line), type = next_word(&line);
    const bool prefixed = starts_with(name, "0x");
    if (prefixed) name.at += 2;
    const bool extended = take(&type, 'x');
    uint32_t id, length;
    if (!is_number(channel, 10, &id) || !(extended || take(&type, 's')) ||
        !is_number(name, self->decimal && !prefixed ? 10 : 16, &id) || !set_id(frame, id, extended))
        return CL_LINE_MALFORMED;
    if (take(&type, 'r')) frame->flags |= CL_FRAME_REMOTE;
    take(&type, '-');
    if (is_word(type, "fd"))
        frame->flags |= CL_FRAME_FD;
    else if (!is_empty(type))
        return CL_LINE_MALFORMED;
    if (!is_number(next_word(&line), 10, &length) || length > sizeof frame->data)
        return CL_LINE_MALFORMED;
    frame->length = (uint8_t)length;
    if (length > 8) frame->flags |= CL_FRAME_FD;
    if (!(frame->flags & CL_FRAME_REMOTE) &&
        (!cl_scan_bytes(self, &line, frame) || !is_empty(line)))
        return CL_LINE_MALFORMED;
    return cl_scan_channel(self, channel, frame) ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}
