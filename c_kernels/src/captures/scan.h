/* Scanning a line of text without ever reading past its end, for the readers of text logs. */
#ifndef CL_SCAN_H
#define CL_SCAN_H

#include <stdbool.h>
#include <string.h>

#include "frame_fields.h"
#include "cl_text_log.h"

#define NS_PER_SECOND 1000000000
#define NS_PER_DAY ((int64_t)86400 * NS_PER_SECOND)

typedef struct {
    const char *at, *end;
} span;

/* Each gets a zeroed frame and a line that is not blank, trimmed at both ends. */
cl_line_kind cl_candump_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_asc_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_trc_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_csv_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_busmaster_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_canking_line(cl_log_reader *self, span line, cl_frame *frame);
cl_line_kind cl_memorator_line(cl_log_reader *self, span line, cl_frame *frame);

/* Moves the reader's clock to a stamp of a CL2000, such as 04T100000020. */
bool cl_scan_short_date(cl_log_reader *self, span cell);
/* Takes a decimal number off the front of `text`, times 10^scale and rounded. */
bool cl_scan_fixed(span *text, int scale, int64_t *value);
/* Gives the frame the channel of that name, adding it if it is new. */
bool cl_scan_channel(cl_log_reader *self, span name, cl_frame *frame);
/* Moves the reader's clock to a stamp, which may be relative. */
bool cl_scan_stamp(cl_log_reader *self, int64_t stamp);
/* Takes `frame->length` bytes off the front of `line`, each a word of its own. */
bool cl_scan_bytes(const cl_log_reader *self, span *line, cl_frame *frame);

/* One more than the value of a hexadecimal digit, and 0 for any other character. */
extern const uint8_t cl_scan_digits[256];

static inline unsigned digit_of(char c) {
    return cl_scan_digits[(uint8_t)c] - 1u;
}
static inline bool is_blank(char c) {
    return (uint8_t)c <= ' ';
}
static inline size_t size_of(span text) {
    return (size_t)(text.end - text.at);
}
static inline bool is_empty(span text) {
    return text.at == text.end;
}

static inline void skip_blanks(span *text) {
    while (text->at < text->end && is_blank(*text->at)) text->at++;
}

static inline void trim(span *text) {
    skip_blanks(text);
    while (text->at < text->end && is_blank(text->end[-1])) text->end--;
}

static inline bool take(span *text, char c) {
    if (text->at == text->end || *text->at != c) return false;
    text->at++;
    return true;
}

static inline span next_word(span *text) {
    skip_blanks(text);
    span word = {text->at, text->at};
    while (word.end < text->end && !is_blank(*word.end)) word.end++;
    text->at = word.end;
    return word;
}

/* `lower` is in lower case; the text may be in either. */
static inline bool starts_with(span text, const char *lower) {
    for (; *lower; lower++, text.at++) {
        if (text.at == text.end) return false;
        char c = *text.at;
        if ((c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c) != *lower) return false;
    }
    return true;
}

static inline bool is_word(span word, const char *lower) {
    return size_of(word) == strlen(lower) && starts_with(word, lower);
}

/* Takes digits off the front of `text`. False if there are none, or they pass 32 bits. */
static inline bool take_number(span *text, unsigned base, uint32_t *value) {
    const char *at = text->at;
    uint64_t sum = 0;
    for (; at < text->end && digit_of(*at) < base; at++) {
        sum = sum * base + digit_of(*at);
        if (sum > UINT32_MAX) return false;
    }
    if (at == text->at) return false;
    text->at = at;
    *value = (uint32_t)sum;
    return true;
}

/* The usual case, with no branch for each byte: `count` pairs of hexadecimal digits, which end a
 * word. With a `stride` of 3, a space leads each. Writes to `bytes` even if it returns false. */
static inline bool take_hex_run(span *text, size_t stride, size_t count, uint8_t *bytes) {
    const char *at = text->at;
    size_t size = stride * count;
    if (size_of(*text) < size || (size_of(*text) > size && !is_blank(at[size]))) return false;
    unsigned faults = 0;
    for (size_t i = 0; i < count; i++, at += stride) {
        unsigned high = digit_of(at[stride - 2]), low = digit_of(at[stride - 1]);
        faults |= high | low | (stride == 3 && *at != ' ' ? 16u : 0u);
        bytes[i] = (uint8_t)(high << 4 | low);
    }
    if (faults < 16) text->at = at;
    return faults < 16;
}

static inline bool is_number(span word, unsigned base, uint32_t *value) {
    return take_number(&word, base, value) && is_empty(word);
}

static inline int64_t days_since_1970(int64_t year, int64_t month, int64_t day) {
    if (month <= 2) year--, month += 12;
    return 365 * year + year / 4 - year / 100 + year / 400 + (153 * (month - 3) + 2) / 5 + day -
           719469;
}

static inline cl_line_kind error_frame(cl_frame *frame) {
    frame->flags |= CL_FRAME_ERROR;
    frame->id = BUS_ERROR_CLASS;
    return CL_LINE_FRAME;
}

#endif
