/* Kvaser's CanKing:     0  00000123 X  2  11  22   100.020000 R
 * and its converter:    0.020000  1  123x  Rx  FB  2  11 22   17   */
#include "scan.h"

static span last_word(span *text) {
    trim(text);
    span word = {text->end, text->end};
    while (word.at > text->at && !is_blank(word.at[-1])) word.at--;
    text->end = word.at;
    return word;
}

static bool read_stamp(cl_log_reader *self, span word) {
    int64_t stamp;
    return cl_scan_fixed(&word, 9, &stamp) && is_empty(word) && cl_scan_stamp(self, stamp);
}

/* Takes the words of flags, up to the length. Letters that say nothing of the frame are passed. */
static bool take_flags(cl_log_reader *self, span *line, cl_frame *frame, uint32_t *length) {
    for (span word = next_word(line); !is_empty(word); word = next_word(line)) {
        if (digit_of(*word.at) < 10) return is_number(word, 10, length);
        if (is_word(word, "brs")) word.end = word.at + 1;
        for (; !is_empty(word); word.at++) {
            switch (*word.at) {
            case 'X': frame->flags |= CL_FRAME_EXTENDED; break;
            case 'R': frame->flags |= CL_FRAME_REMOTE; break;
            case 'F': frame->flags |= CL_FRAME_FD; break;
            case 'B': frame->flags |= CL_FRAME_FD | CL_FRAME_BRS; break;
            case 'P': frame->flags |= CL_FRAME_FD | CL_FRAME_ESI; break;
            case 'O':
            case '#': self->lost++; break;
            default: break;
            }
        }
    }
    return false;
}

/* Takes the flags, the length and the data. */
static bool take_payload(cl_log_reader *self, span *line, cl_frame *frame) {
    uint32_t length;
    if (!take_flags(self, line, frame, &length) || length > sizeof frame->data) return false;
    const bool fd = frame->flags & CL_FRAME_FD;
    if (length > 15 && !fd) return false;
    /* The converter writes the length code, and CanKing the length. */
    const bool coded = length <= 15 && !(self->format == CL_LOG_CANKING && fd && length == 12);
    frame->length = coded ? length_of_code(length, fd) : (uint8_t)length;
    return frame->flags & CL_FRAME_REMOTE || cl_scan_bytes(self, line, frame);
}

static cl_line_kind on_channel(cl_log_reader *self, span channel, cl_frame *frame) {
    uint32_t number;
    const bool good = is_number(channel, 10, &number) && cl_scan_channel(self, channel, frame);
    return good ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}

cl_line_kind cl_canking_line(cl_log_reader *self, span line, cl_frame *frame) {
    if (starts_with(line, "chn") || starts_with(line, "logging")) return CL_LINE_NOTE;
    const span direction = last_word(&line);
    if (is_word(direction, "t"))
        frame->flags |= CL_FRAME_SENT;
    else if (!is_word(direction, "r"))
        return CL_LINE_MALFORMED;
    if (!read_stamp(self, last_word(&line))) return CL_LINE_MALFORMED;
    const span channel = next_word(&line);
    span rest = line;
    if (is_word(last_word(&rest), "errorframe")) {
        error_frame(frame);
        return on_channel(self, channel, frame);
    }
    uint32_t id;
    if (!is_number(next_word(&line), self->decimal_id ? 10 : 16, &id) ||
        !set_id(frame, id, false) || !take_payload(self, &line, frame))
        return CL_LINE_MALFORMED;
    if (!(frame->flags & CL_FRAME_REMOTE) && !is_empty(next_word(&line))) return CL_LINE_MALFORMED;
    return on_channel(self, channel, frame);
}

cl_line_kind cl_memorator_line(cl_log_reader *self, span line, cl_frame *frame) {
    if (starts_with(line, "datetime:")) return CL_LINE_NOTE;
    if (!read_stamp(self, next_word(&line))) return CL_LINE_MALFORMED;
    const span channel = next_word(&line);
    if (is_word(channel, "trigger")) return CL_LINE_EVENT;
    span name = next_word(&line);
    if (starts_with(name, "errorframe")) {
        error_frame(frame);
        return on_channel(self, channel, frame);
    }
    const span direction = next_word(&line);
    if (is_word(direction, "txrq")) return CL_LINE_EVENT;
    if (is_word(direction, "tx"))
        frame->flags |= CL_FRAME_SENT;
    else if (!is_word(direction, "rx"))
        return CL_LINE_MALFORMED;
    uint32_t id, counter;
    if (!take_number(&name, self->decimal_id ? 10 : 16, &id)) return CL_LINE_MALFORMED;
    const bool extended = take(&name, 'x');
    if (!is_empty(name) || !set_id(frame, id, extended) || !take_payload(self, &line, frame))
        return CL_LINE_MALFORMED;
    /* A counter ends each line. Without it, a byte is missing and the counter has passed for it. */
    if (!(frame->flags & CL_FRAME_REMOTE) &&
        (!is_number(next_word(&line), 10, &counter) || !is_empty(line)))
        return CL_LINE_MALFORMED;
    return on_channel(self, channel, frame);
}
