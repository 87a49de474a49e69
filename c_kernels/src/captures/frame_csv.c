/* SavvyCAN:     1000,00000123,false,Rx,0,2,11,22,
 * python-can:   0.001,0x123,0,0,0,2,ESI=
 * CANedge:      1709546400.02;1;123;0;2;2;0;0;0;0;0;1122
 * CL2000:       04T100000020;0;123;1122
 * Vehicle Spy:  1,0.02,0.02,0,F,F,,HS CAN,,123,F,F,11,22,,,,,,   */
#include "scan.h"

static span next_cell(span *line, char separator) {
    span cell = {line->at, line->at};
    bool quoted = false;
    for (; cell.end < line->end && (quoted || *cell.end != separator); cell.end++)
        if (*cell.end == '"') quoted = !quoted;
    line->at = cell.end + (cell.end < line->end);
    trim(&cell);
    if (size_of(cell) >= 2 && *cell.at == '"' && cell.end[-1] == '"') cell.at++, cell.end--;
    trim(&cell);
    return cell;
}

static bool read_flag(span cell, uint16_t flag, cl_frame *frame) {
    if (is_word(cell, "0") || is_word(cell, "false") || is_word(cell, "f")) return true;
    frame->flags |= flag;
    return is_word(cell, "1") || is_word(cell, "true") || is_word(cell, "t");
}

static bool is_hex(span cell, uint32_t *value) {
    if (starts_with(cell, "0x"))
        cell.at += 2;
    else
        take(&cell, 'x');
    return is_number(cell, 16, value);
}

/* A whole number, so any mark in it groups thousands. One that a spreadsheet has rounded to
 * 1.54E+15 is refused. */
static bool parse_microseconds(span cell, int64_t *stamp) {
    const bool negative = take(&cell, '-');
    const char *start = cell.at;
    for (*stamp = 0; cell.at < cell.end; cell.at++) {
        if (cell.at > start && size_of(cell) % 4 == 0 && memchr(",. '", *cell.at, 4)) continue;
        if (digit_of(*cell.at) > 9 || *stamp > MAX_STAMP / 10) return false;
        *stamp = *stamp * 10 + 1000 * (int64_t)digit_of(*cell.at);
    }
    if (negative) *stamp = -*stamp;
    return cell.at > start;
}

static bool read_base64(span cell, cl_frame *frame) {
    static const char alphabet[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    uint32_t bits = 0, held = 0, length = 0;
    if (size_of(cell) % 4) return false;
    for (; cell.at < cell.end && *cell.at != '='; cell.at++) {
        const char *found = memchr(alphabet, *cell.at, 64);
        if (!found) return false;
        bits = bits << 6 | (uint32_t)(found - alphabet);
        held += 6;
        if (held < 8) continue;
        if (length == sizeof frame->data) return false;
        held -= 8;
        frame->data[length++] = (uint8_t)(bits >> held);
    }
    /* Some interfaces give the length code where the length should be. */
    bool coded = frame->length <= 15 && (length == length_of_code(frame->length, true) ||
                                         length == length_of_code(frame->length, false));
    if (length != frame->length && !coded && !(frame->flags & CL_FRAME_ERROR)) return false;
    frame->length = (uint8_t)length;
    return true;
}

static bool read_bytes(const cl_log_reader *self, span cell, span line, cl_frame *frame) {
    for (unsigned i = 0; i < frame->length; i++, cell = next_cell(&line, self->separator)) {
        uint32_t value;
        if (!is_hex(cell, &value) || value > 255) return false;
        if (self->unterminated && cell.end == line.end && size_of(cell) < 2) return false;
        frame->data[i] = (uint8_t)value;
    }
    return true;
}

/* Pairs of digits, with or without blanks between them, after the bytes that the frame has. */
static bool append_hex(span cell, cl_frame *frame) {
    for (skip_blanks(&cell); !is_empty(cell); cell.at += 2, skip_blanks(&cell)) {
        if (size_of(cell) < 2 || frame->length == sizeof frame->data) return false;
        unsigned high = digit_of(cell.at[0]), low = digit_of(cell.at[1]);
        if ((high | low) > 15) return false;
        frame->data[frame->length++] = (uint8_t)(high << 4 | low);
    }
    return true;
}

static bool read_hex_word(const cl_log_reader *self, span cell, cl_frame *frame) {
    if (frame->flags & CL_FRAME_REMOTE) return frame->length <= 8;
    const bool stated = memchr(self->columns, 'l', CL_LOG_MAX_COLUMNS);
    const unsigned length = frame->length;
    frame->length = 0;
    if (!append_hex(cell, frame)) return false;
    return stated ? frame->length == length : !self->unterminated || frame->length == 8;
}

/* Up to eight cells, of which CAN FD fills the first alone. A spreadsheet drops leading zeros. */
static bool read_spy_bytes(const cl_log_reader *self, span cell, span line, cl_frame *frame) {
    for (int i = 0; i < 8 && !is_empty(cell); i++, cell = next_cell(&line, self->separator)) {
        bool last = self->unterminated && cell.end == line.end;
        if (last && (i < 7 || size_of(cell) < 2)) return false;
        if (size_of(cell) == 1 && digit_of(*cell.at) < 16 && frame->length < 8)
            frame->data[frame->length++] = (uint8_t)digit_of(*cell.at);
        else if (!append_hex(cell, frame))
            return false;
    }
    return !self->unterminated || frame->length >= 8 || !is_empty(line);
}

/* T or F for a remote frame, or EDL, BRS and ESI as in 1-1-0. */
static bool read_spy_kind(span cell, cl_frame *frame) {
    static const uint16_t flags[] = {CL_FRAME_FD, CL_FRAME_BRS, CL_FRAME_ESI};
    if (size_of(cell) != 5 || cell.at[1] != '-') return read_flag(cell, CL_FRAME_REMOTE, frame);
    for (int i = 0; i < 3; i++)
        if (!read_flag((span){cell.at + 2 * i, cell.at + 2 * i + 1}, flags[i], frame)) return false;
    return true;
}

static bool is_other_network(span name) {
    static const char kinds[][9] = {"lin",   "flexray", "ethernet", "op ",  "iso9141", "kw2k",
                                    "j1708", "j1850",   "neovi",    "most", "uart",    "i2c"};
    for (size_t i = 0; i < sizeof kinds / sizeof *kinds; i++)
        if (starts_with(name, kinds[i])) return true;
    return false;
}

static bool read_cell(cl_log_reader *self, char column, span cell, span rest, cl_frame *frame) {
    int64_t stamp;
    uint32_t number;
    switch (column) {
    case 's':
        return cl_scan_fixed(&cell, 9, &stamp) && is_empty(cell) && cl_scan_stamp(self, stamp);
    case 'u': return parse_microseconds(cell, &stamp) && cl_scan_stamp(self, stamp);
    case 'I': return is_hex(cell, &number) && set_id(frame, number, false);
    case 'x': return read_flag(cell, CL_FRAME_EXTENDED, frame);
    case 'r': return read_flag(cell, CL_FRAME_REMOTE, frame);
    case 'e': return read_flag(cell, CL_FRAME_ERROR, frame);
    case 'd':
        if (is_word(cell, "tx") || is_word(cell, "1") || is_word(cell, "t"))
            frame->flags |= CL_FRAME_SENT;
        return true;
    case 'l':
        if (!is_number(cell, 10, &number) || number > sizeof frame->data) return false;
        frame->length = (uint8_t)number;
        return true;
    case 'D': return read_bytes(self, cell, rest, frame);
    case '6': return frame->flags & CL_FRAME_REMOTE || read_base64(cell, frame);
    case 'H': return read_hex_word(self, cell, frame);
    case 'V': return read_spy_bytes(self, cell, rest, frame);
    case 'R': return read_spy_kind(cell, frame);
    case 'f': return read_flag(cell, CL_FRAME_FD, frame);
    case 'b': return read_flag(cell, CL_FRAME_BRS, frame);
    case 'i': return read_flag(cell, CL_FRAME_ESI, frame);
    case 'c': return cl_scan_short_date(self, cell);
    case 'o': self->lost += is_word(cell, "1"); return true;
    case 'y': /* 1 for an extended identifier, plus 8 for a frame that the logger sent */
        if (!is_number(cell, 10, &number) || number & ~9u) return false;
        frame->flags |= (number & 1 ? CL_FRAME_EXTENDED : 0) | (number & 8 ? CL_FRAME_SENT : 0);
        return true;
    default: return true;
    }
}

cl_line_kind cl_csv_line(cl_log_reader *self, span line, cl_frame *frame) {
    static const char only_bus[] = "1";
    span bus = {only_bus, only_bus + 1}, rest = line;
    while (take(&rest, self->separator) || take(&rest, '"')) skip_blanks(&rest);
    if (is_empty(rest) || starts_with(rest, "time") || starts_with(rest, "sep="))
        return CL_LINE_NOTE;
    for (size_t i = 0; i < CL_LOG_MAX_COLUMNS && self->columns[i]; i++) {
        span cell = next_cell(&line, self->separator);
        if (self->columns[i] == 'B' || self->columns[i] == 'N') bus = cell;
        if (self->columns[i] == 'N' && is_other_network(cell)) return CL_LINE_EVENT;
        if (self->columns[i] == 'N' && frame->flags & CL_FRAME_ERROR) {
            if (self->unterminated && is_empty(line)) return CL_LINE_MALFORMED;
            error_frame(frame);
            break;
        }
        if (!read_cell(self, self->columns[i], cell, line, frame)) return CL_LINE_MALFORMED;
    }
    if (frame->length > 8) frame->flags |= CL_FRAME_FD;
    return cl_scan_channel(self, bus, frame) ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}
