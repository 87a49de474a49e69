/* candump's log form:    (1.000000) can0 123#1122
 * and its screen form:   (1.000000)  can0  RX - -  123   [2]  11 22   */
#include "scan.h"

#define ERROR_BIT 0x20000000u

/* The next word, less the colour codes of `candump -c` at its ends. */
static span next_plain_word(span *line) {
    skip_blanks(line); /* the escape character counts as a blank */
    while (size_of(*line) >= 3 && *line->at == '[') {
        const char *at = line->at + 1;
        while (at < line->end && (digit_of(*at) < 10 || *at == ';')) at++;
        if (at == line->end || *at != 'm') break;
        line->at = at + 1;
        skip_blanks(line);
    }
    return next_word(line);
}

/* 2024-03-04 10:00:00.123456, from `candump -tA`. */
static bool take_date(span *text, int64_t *stamp) {
    static const char ends[] = "-- ::";
    static const uint32_t most[] = {2100, 12, 31, 23, 59};
    uint32_t part[5];
    for (int i = 0; i < 5; i++)
        if (!take_number(text, 10, &part[i]) || part[i] > most[i] || !take(text, ends[i]))
            return false;
    if (part[0] < 1900 || !cl_scan_fixed(text, 9, stamp)) return false;
    if (*stamp < 0 || *stamp > (int64_t)61 * NS_PER_SECOND) return false;
    int64_t minutes = (days_since_1970(part[0], part[1], part[2]) * 24 + part[3]) * 60 + part[4];
    *stamp += minutes * 60 * NS_PER_SECOND;
    return true;
}

static bool take_stamp(span *line, int64_t *stamp) {
    skip_blanks(line);
    bool dated = size_of(*line) > 4 && line->at[4] == '-';
    return (dated ? take_date(line, stamp) : cl_scan_fixed(line, 9, stamp)) && take(line, ')');
}

static bool take_id(span *word, cl_frame *frame) {
    const char *start = word->at;
    uint32_t id;
    if (!take_number(word, 16, &id)) return false;
    if ((id & ~MAX_EXTENDED_ID) != ERROR_BIT) return set_id(frame, id, word->at - start > 3);
    frame->flags |= CL_FRAME_ERROR;
    frame->id = id & MAX_EXTENDED_ID;
    return true;
}

/* What follows the first # of the log form. */
static cl_line_kind read_log_data(span rest, cl_frame *frame) {
    unsigned most = 8, length = 0;
    if (take(&rest, 'R') || take(&rest, 'r')) {
        frame->flags |= CL_FRAME_REMOTE;
        if (!is_empty(rest) && digit_of(*rest.at) < 16)
            frame->length = length_of_code(digit_of(*rest.at++), false);
    } else {
        if (take(&rest, '#')) {
            if (is_empty(rest) || digit_of(*rest.at) > 15) return CL_LINE_MALFORMED;
            unsigned bits = digit_of(*rest.at++);
            frame->flags |= CL_FRAME_FD | (bits & 1 ? CL_FRAME_BRS : 0);
            frame->flags |= bits & 2 ? CL_FRAME_ESI : 0;
            most = 64;
        }
        if (take_hex_run(&rest, 2, 8, frame->data))
            length = 8;
        else
            memset(frame->data, 0, 8);
        while (size_of(rest) >= 2 && length < most) {
            unsigned high = digit_of(rest.at[0]), low = digit_of(rest.at[1]);
            if ((high | low) < 16) {
                frame->data[length++] = (uint8_t)(high << 4 | low);
                rest.at += 2;
            } else if (!take(&rest, '.')) {
                break;
            }
        }
        frame->length = (uint8_t)length;
        if (length == 1 && take(&rest, ':')) return CL_LINE_EVENT; /* CAN XL */
    }
    if (take(&rest, '_') && !is_empty(rest)) rest.at++; /* a length code above 8 */
    if (is_empty(rest)) return CL_LINE_FRAME;
    if (!is_blank(*rest.at)) return CL_LINE_MALFORMED;
    skip_blanks(&rest);
    if (is_word(rest, "t")) frame->flags |= CL_FRAME_SENT;
    return is_word(rest, "t") || is_word(rest, "r") ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}

/* `candump -i` writes each byte as eight bits. */
static bool take_bits(span *line, cl_frame *frame) {
    for (unsigned i = 0; i < frame->length; i++) {
        span word = next_word(line);
        uint32_t value;
        if (size_of(word) != 8 || !is_number(word, 2, &value)) return false;
        frame->data[i] = (uint8_t)value;
    }
    return true;
}

static cl_line_kind read_screen_data(const cl_log_reader *self, span line, cl_frame *frame) {
    span word = next_word(&line);
    uint32_t length;
    if (take(&word, '{')) {
        if (!take_number(&word, 16, &length) || length > 15 || !take(&word, '}'))
            return CL_LINE_MALFORMED;
        length = length_of_code(length, false);
    } else {
        size_t width = size_of(word);
        if (!take(&word, '[') || !take_number(&word, 10, &length) || !take(&word, ']'))
            return CL_LINE_MALFORMED;
        if (width > 4) return CL_LINE_EVENT; /* CAN XL */
        if (width == 4) frame->flags |= CL_FRAME_FD;
        if (length > (width == 4 ? 64u : 8u)) return CL_LINE_MALFORMED;
    }
    frame->length = (uint8_t)length;
    span rest = line;
    word = next_word(&rest);
    if (is_word(word, "remote")) {
        frame->flags |= CL_FRAME_REMOTE;
        return CL_LINE_FRAME;
    }
    bool whole = size_of(word) == 8 ? take_bits(&line, frame) : cl_scan_bytes(self, &line, frame);
    word = next_word(&line);
    bool ends = is_empty(word) || *word.at == '\'' || is_word(word, "errorframe");
    return whole && ends ? CL_LINE_FRAME : CL_LINE_MALFORMED;
}

static cl_line_kind read_other_line(cl_log_reader *self, span line) {
    /* `candump -e` explains an error frame on the lines below it. */
    static const char *const explanations[] = {"tx-timeout",
                                               "lost-arbitration",
                                               "controller-problem",
                                               "protocol-violation",
                                               "transceiver-status",
                                               "no-acknowledgement",
                                               "bus-off",
                                               "bus-error",
                                               "restarted-after",
                                               "error-counter"};
    for (size_t i = 0; i < sizeof explanations / sizeof *explanations; i++)
        if (starts_with(line, explanations[i])) return CL_LINE_NOTE;
    uint32_t lost;
    if (!is_word(next_word(&line), "dropcount:") || !is_word(next_word(&line), "dropped") ||
        !is_number(next_word(&line), 10, &lost))
        return CL_LINE_MALFORMED;
    self->lost += lost;
    return CL_LINE_NOTE;
}

cl_line_kind cl_candump_line(cl_log_reader *self, span line, cl_frame *frame) {
    const span whole = line;
    int64_t stamp = 0;
    bool stamped = take(&line, '(');
    if (stamped ? !take_stamp(&line, &stamp) : self->timed) return read_other_line(self, whole);
    span channel = next_plain_word(&line);
    span rest = line;
    skip_blanks(&rest);
    const char *id = rest.at;
    cl_line_kind kind;
    if (take_id(&rest, frame) && rest.at - id >= (stamped ? 1 : 3) && take(&rest, '#')) {
        kind = read_log_data(rest, frame);
    } else {
        span word = next_plain_word(&line);
        frame->flags = 0;
        if (is_word(word, "rx") || is_word(word, "tx")) {
            if (is_word(word, "tx")) frame->flags |= CL_FRAME_SENT;
            if (is_word(next_word(&line), "b")) frame->flags |= CL_FRAME_BRS;
            if (is_word(next_word(&line), "e")) frame->flags |= CL_FRAME_ESI;
            word = next_plain_word(&line);
        }
        if (!take_id(&word, frame) || !is_empty(word)) return read_other_line(self, whole);
        kind = read_screen_data(self, line, frame);
    }
    if (!cl_scan_stamp(self, stamp)) return CL_LINE_MALFORMED;
    if (kind == CL_LINE_FRAME && !cl_scan_channel(self, channel, frame)) return CL_LINE_MALFORMED;
    return kind;
}
