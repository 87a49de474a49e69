#include "../common/little_endian.h"
#include "scan.h"

const uint8_t cl_scan_digits[256] = {
    ['0'] = 1,  ['1'] = 2,  ['2'] = 3,  ['3'] = 4,  ['4'] = 5,  ['5'] = 6,  ['6'] = 7,  ['7'] = 8,
    ['8'] = 9,  ['9'] = 10, ['A'] = 11, ['B'] = 12, ['C'] = 13, ['D'] = 14, ['E'] = 15, ['F'] = 16,
    ['a'] = 11, ['b'] = 12, ['c'] = 13, ['d'] = 14, ['e'] = 15, ['f'] = 16,
};

static bool take_exponent(span *text, int *scale) {
    if (!take(text, 'e') && !take(text, 'E')) return true;
    uint32_t exponent;
    bool negative = take(text, '-');
    if (!negative) take(text, '+');
    if (!take_number(text, 10, &exponent) || exponent > 400) return false;
    *scale += negative ? -(int)exponent : (int)exponent;
    return true;
}

/* Eight decimal digits at once, as lanes of one word. */
static bool take_eight_digits(span *text, uint64_t *value) {
    const uint64_t zeros = 0x3030303030303030u, tops = 0xF0F0F0F0F0F0F0F0u;
    if (size_of(*text) < 8) return false;
    uint64_t word = read_u64((const uint8_t *)text->at);
    if ((word & tops) != zeros || ((word + 0x0606060606060606u) & tops) != zeros) return false;
    word -= zeros;
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFu;
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFu;
    *value = (word * 10000 + (word >> 32)) & 0xFFFFFFFFu;
    text->at += 8;
    return true;
}

bool cl_scan_fixed(span *text, int scale, int64_t *value) {
    span rest = *text;
    bool negative = take(&rest, '-');
    uint64_t sum = 0;
    if (is_empty(rest) || digit_of(*rest.at) > 9) return false;
    take_eight_digits(&rest, &sum);
    for (; rest.at < rest.end && digit_of(*rest.at) < 10; rest.at++) {
        if (sum > MAX_STAMP / 10) return false;
        sum = sum * 10 + digit_of(*rest.at);
    }
    if (take(&rest, '.') || take(&rest, ',')) {
        for (; rest.at < rest.end && digit_of(*rest.at) < 10; rest.at++) {
            if (sum > MAX_STAMP / 10 || scale < -400) continue;
            sum = sum * 10 + digit_of(*rest.at);
            scale--;
        }
    }
    if (!take_exponent(&rest, &scale)) return false;
    for (; scale > 0; scale--) {
        if (sum > MAX_STAMP / 10) return false;
        sum *= 10;
    }
    for (; scale < 0; scale++) sum = (sum + (scale == -1 ? 5 : 0)) / 10;
    if (sum > MAX_STAMP) return false;
    *value = negative ? -(int64_t)sum : (int64_t)sum;
    *text = rest;
    return true;
}

bool cl_scan_channel(cl_log_reader *self, span name, cl_frame *frame) {
    size_t size = size_of(name);
    if (size == 0 || size >= CL_LOG_NAME_BYTES) return false;
    uint32_t place = 0;
    for (; place < self->channel_count; place++) {
        const char *known = self->channels[place];
        size_t same = 0;
        while (same < size && known[same] == name.at[same]) same++;
        if (same == size && known[size] == 0) break;
    }
    if (place == CL_LOG_MAX_CHANNELS) return false;
    if (place == self->channel_count) memcpy(self->channels[self->channel_count++], name.at, size);
    frame->channel = (uint8_t)place;
    return true;
}

bool cl_scan_stamp(cl_log_reader *self, int64_t stamp) {
    if (self->relative) stamp += self->time;
    if (stamp > MAX_STAMP || stamp < -MAX_STAMP) return false;
    self->time = stamp;
    return true;
}

bool cl_scan_bytes(const cl_log_reader *self, span *line, cl_frame *frame) {
    span rest = *line;
    const unsigned length = frame->length;
    if (!self->decimal && take_hex_run(line, 3, length, frame->data)) return true;
    for (unsigned i = 0; i < length; i++) {
        span word = next_word(&rest);
        uint32_t value;
        if (!is_number(word, self->decimal ? 10 : 16, &value) || value > 255) return false;
        bool may_go_on = self->decimal ? value >= 1 && value <= 25 : size_of(word) < 2;
        if (self->unterminated && is_empty(rest) && may_go_on) return false;
        frame->data[i] = (uint8_t)value;
    }
    *line = rest;
    return true;
}
