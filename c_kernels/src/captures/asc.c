/* Vector ASC:   0.01 1  123x  Rx d 2 11 22  Length = 0 BitCount = 0 ID = 291x
 *               0.01 CANFD 1 Rx 123 Name 1 0 2 2 11 22 duration bits flags ...
 * before 8.1:   0.01 CANFD 1 123 Rx 1 0 d 2 2 11 22  Length = 0 BitCount = 0 ID = 291   */
#include "scan.h"

#define FLAG_REMOTE 0x10u
#define FLAG_FD 0x1000u

static unsigned base_of(const cl_log_reader *self) {
    return self->decimal ? 10 : 16;
}

static bool parse_id(span word, unsigned base, uint32_t *id, bool *extended) {
    if (!take_number(&word, base, id)) return false;
    *extended = take(&word, 'x') || take(&word, 'X');
    return is_empty(word);
}

/* A symbolic log has the message's name where the identifier goes, and the number at the end.
 * A name such as EEC1 reads as hexadecimal too, but never as a standard identifier. */
static bool read_id(const cl_log_reader *self, span word, span tail, cl_frame *frame) {
    uint32_t id = 0;
    bool extended = false;
    bool numeric = parse_id(word, base_of(self), &id, &extended);
    if (numeric && (extended || id <= MAX_STANDARD_ID)) return set_id(frame, id, extended);
    while (!is_empty(tail)) {
        if (is_word(next_word(&tail), "id") && is_word(next_word(&tail), "="))
            return !(self->unterminated && !numeric) &&
                   parse_id(next_word(&tail), 10, &id, &extended) && set_id(frame, id, extended);
    }
    return numeric && digit_of(*word.at) < 10 && set_id(frame, id, false);
}

static bool read_direction(span word, cl_frame *frame) {
    if (is_word(word, "rx")) return true;
    frame->flags |= CL_FRAME_SENT;
    return is_word(word, "tx");
}

static bool parse_length_code(const cl_log_reader *self, span word, uint32_t *code) {
    return is_number(word, size_of(word) > 1 && self->decimal ? 10 : 16, code) && *code <= 15;
}

static cl_line_kind read_classic(const cl_log_reader *self, span line, cl_frame *frame) {
    span name = next_word(&line);
    if (is_word(name, "errorframe")) return error_frame(frame);
    span direction = next_word(&line);
    uint32_t code;
    if (!read_direction(direction, frame)) {
        bool extended;
        bool numeric = parse_id(name, base_of(self), &code, &extended);
        bool damaged = is_empty(name) || (numeric && !is_word(direction, "txrq"));
        return damaged ? CL_LINE_MALFORMED : CL_LINE_EVENT;
    }
    span type = next_word(&line), rest = line;
    bool coded = parse_length_code(self, next_word(&rest), &code);
    if (coded) frame->length = length_of_code(code, false);
    if (is_word(type, "r")) {
        frame->flags |= CL_FRAME_REMOTE;
    } else {
        if (!is_word(type, "d") || !coded || !cl_scan_bytes(self, &rest, frame))
            return CL_LINE_MALFORMED;
        line = rest;
        /* More bytes than the length says: two lines have run together. */
        if (is_number(next_word(&rest), 16, &code)) return CL_LINE_MALFORMED;
    }
    return read_id(self, name, line, frame) ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}

static cl_line_kind read_fd(const cl_log_reader *self, span line, cl_frame *frame) {
    span direction = next_word(&line), name = next_word(&line);
    const bool older = is_word(name, "rx") || is_word(name, "tx");
    if (older) {
        span first = direction;
        direction = name, name = first;
    }
    if (is_word(direction, "errorframe"))
        name = direction;
    else if (!read_direction(direction, frame))
        return is_empty(direction) ? CL_LINE_MALFORMED : CL_LINE_EVENT;
    if (is_word(name, "errorframe")) {
        frame->flags |= CL_FRAME_FD;
        return error_frame(frame);
    }
    uint32_t brs, esi, code, length, flags;
    span word = next_word(&line);
    if (!is_number(word, 2, &brs)) word = next_word(&line); /* that was the message's name */
    if (!is_number(word, 2, &brs) || !is_number(next_word(&line), 2, &esi))
        return CL_LINE_MALFORMED;
    span rest = line;
    if (older && is_word(next_word(&rest), "d")) line = rest;
    if (!is_number(next_word(&line), 16, &code) || /* some writers put the length here too */
        !is_number(next_word(&line), 10, &length) || length > length_of_code(code, true))
        return CL_LINE_MALFORMED;
    frame->length = (uint8_t)length;
    if (!cl_scan_bytes(self, &line, frame) || !read_id(self, name, line, frame))
        return CL_LINE_MALFORMED;
    next_word(&line);
    next_word(&line);
    /* Classic frames on an FD channel have this form too; the flags tell them apart. */
    if (older || !is_number(next_word(&line), 16, &flags)) flags = FLAG_FD;
    if (length == 0 && (code > 0 || flags & FLAG_REMOTE)) {
        frame->flags |= CL_FRAME_REMOTE;
        frame->length = length_of_code(code, false);
    } else if (flags & FLAG_FD || length > 8 || brs) {
        frame->flags |= CL_FRAME_FD | (brs ? CL_FRAME_BRS : 0) | (esi ? CL_FRAME_ESI : 0);
    }
    return CL_LINE_FRAME;
}

static cl_line_kind read_header(cl_log_reader *self, span line) {
    span word = next_word(&line);
    if (is_word(word, "base") || is_word(word, "timestamps")) {
        for (; !is_empty(word); word = next_word(&line)) {
            if (is_word(word, "hex") || is_word(word, "dec")) self->decimal = is_word(word, "dec");
            if (is_word(word, "absolute")) self->relative = false;
            if (is_word(word, "relative")) self->relative = true;
        }
    } else if (is_word(word, "begin") || is_word(word, "end")) {
        self->block_open = is_word(word, "begin");
    } else if (!is_word(word, "date") && !is_word(word, "internal") && !is_word(word, "no")) {
        return CL_LINE_MALFORMED;
    }
    return CL_LINE_NOTE;
}

cl_line_kind cl_asc_line(cl_log_reader *self, span line, cl_frame *frame) {
    int64_t stamp;
    if (!cl_scan_fixed(&line, 9, &stamp)) return read_header(self, line);
    if (is_empty(line) || !is_blank(*line.at) || !cl_scan_stamp(self, stamp))
        return CL_LINE_MALFORMED;
    span channel = next_word(&line);
    bool fd = is_word(channel, "canfd");
    if (fd) channel = next_word(&line);
    uint32_t number;
    if (!is_number(channel, 10, &number))
        return is_word(channel, "start") ? CL_LINE_NOTE : CL_LINE_EVENT;
    cl_line_kind kind = fd ? read_fd(self, line, frame) : read_classic(self, line, frame);
    if (kind == CL_LINE_FRAME && !cl_scan_channel(self, channel, frame)) return CL_LINE_MALFORMED;
    return kind;
}
