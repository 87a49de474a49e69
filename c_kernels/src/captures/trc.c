/* PEAK TRC, all versions:   1)  10.0  Rx  0100  2  11 22
 *                           1   10.000 DT 1 0100 Rx - 2  11 22   */
#include "scan.h"

#define STATUS_ID 0xFFFFFFFFu /* how version 1.0 marks a change of the bus's state */

static cl_line_kind read_type(span word, cl_frame *frame) {
    static const struct {
        const char *name;
        uint16_t flags;
    } types[] = {{"dt", 0},
                 {"rx", 0},
                 {"tx", CL_FRAME_SENT},
                 {"fd", CL_FRAME_FD},
                 {"fb", CL_FRAME_FD | CL_FRAME_BRS},
                 {"fe", CL_FRAME_FD | CL_FRAME_ESI},
                 {"bi", CL_FRAME_FD | CL_FRAME_BRS | CL_FRAME_ESI},
                 {"rr", CL_FRAME_REMOTE},
                 {"er", CL_FRAME_ERROR},
                 {"error", CL_FRAME_ERROR}};
    for (size_t i = 0; i < sizeof types / sizeof *types; i++) {
        if (is_word(word, types[i].name)) {
            frame->flags |= types[i].flags;
            return CL_LINE_FRAME;
        }
    }
    return size_of(word) >= 2 && digit_of(*word.at) > 9 ? CL_LINE_EVENT : CL_LINE_MALFORMED;
}

static cl_line_kind read_data(const cl_log_reader *self, span line, cl_frame *frame) {
    span rest = line, word = next_word(&rest);
    if (is_word(word, "rtr")) frame->flags |= CL_FRAME_REMOTE;
    if (is_word(word, "error")) frame->flags |= CL_FRAME_ERROR;
    if (frame->flags & (CL_FRAME_REMOTE | CL_FRAME_ERROR)) return CL_LINE_FRAME;
    uint32_t surplus;
    if (!cl_scan_bytes(self, &line, frame) || is_number(next_word(&line), 16, &surplus))
        return CL_LINE_MALFORMED;
    return CL_LINE_FRAME;
}

static cl_line_kind read_field(cl_log_reader *self, char column, span word, cl_frame *frame) {
    int64_t stamp;
    uint32_t number;
    bool fd = frame->flags & CL_FRAME_FD, good = !is_empty(word);
    switch (column) {
    case 'N': good = take_number(&word, 10, &number); break;
    case 'O':
        good = cl_scan_fixed(&word, 6, &stamp) && is_empty(word) && cl_scan_stamp(self, stamp);
        break;
    case 'T':
    case 't':
    case 'd': return read_type(word, frame);
    case 'I':
        if (!is_number(word, 16, &number)) return CL_LINE_MALFORMED;
        if (number == STATUS_ID) return CL_LINE_EVENT;
        good = set_id(frame, number, size_of(word) > 4);
        break;
    case 'L':
    case 'l':
        if (!is_number(word, 10, &number)) return CL_LINE_MALFORMED;
        if (!fd && number > 15) return CL_LINE_EVENT; /* a J1939 message, put together */
        good = number <= (column == 'L' ? 15u : 64u);
        if (good)
            frame->length = column == 'l' && fd ? (uint8_t)number : length_of_code(number, fd);
        break;
    default: break;
    }
    return good ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}

cl_line_kind cl_trc_line(cl_log_reader *self, span line, cl_frame *frame) {
    static const char only_bus[] = "1";
    span bus = {only_bus, only_bus + 1};
    uint32_t number;
    if (*line.at == ';') return CL_LINE_NOTE;
    for (size_t i = 0; i < CL_LOG_MAX_COLUMNS && self->columns[i]; i++) {
        char column = self->columns[i];
        cl_line_kind kind = CL_LINE_FRAME;
        if (column == 'B') {
            span word = next_word(&line);
            if (is_number(word, 10, &number)) bus = word;
        } else if (frame->flags & CL_FRAME_ERROR && column != 'O') {
            continue; /* the versions differ in which fields an error has */
        } else if (column == 'D') {
            kind = read_data(self, line, frame);
        } else {
            kind = read_field(self, column, next_word(&line), frame);
        }
        if (kind != CL_LINE_FRAME) return kind;
    }
    if (frame->flags & CL_FRAME_ERROR) {
        frame->id = BUS_ERROR_CLASS;
        frame->flags = CL_FRAME_ERROR;
        frame->length = 0;
    }
    return cl_scan_channel(self, bus, frame) ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}
