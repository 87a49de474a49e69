/* The stamps of CSS Electronics' CL loggers: YYYYMMDDhhmmss and three digits of ms, less as many
 * of the leading fields as the user chose, with any marks between the fields. */
#include "scan.h"

#define MOST_DIGITS 17
#define FIRST_MONTH (12 * 1970)
#define LAST_MONTH (12 * 2100)

/* Finds the first such day that is not well before the reader's clock. A month of 0 is any. */
static bool find_day(cl_log_reader *self, uint32_t month, uint32_t day, int64_t *midnight) {
    const int64_t today = self->time / NS_PER_DAY;
    const uint32_t first = self->month > FIRST_MONTH ? self->month - 1 : FIRST_MONTH;
    for (uint32_t count = first; count < first + 14 && count < LAST_MONTH; count++) {
        const int64_t days = days_since_1970(count / 12, count % 12 + 1, day);
        const bool exists = days < days_since_1970(count / 12, count % 12 + 2, 1);
        if ((month && count % 12 + 1 != month) || !exists || days < today - 1) continue;
        self->month = count;
        *midnight = days * NS_PER_DAY;
        return true;
    }
    return false;
}

bool cl_scan_short_date(cl_log_reader *self, span cell) {
    uint64_t digits = 0;
    unsigned count = 0;
    for (; !is_empty(cell); cell.at++) {
        if (digit_of(*cell.at) > 9) continue;
        if (++count > MOST_DIGITS) return false;
        digits = digits * 10 + digit_of(*cell.at);
    }
    if (count < 3 || count % 2 == 0 || count == 15) return false;
    const uint32_t date = (uint32_t)(digits / 1000000000), clock = digits % 1000000000;
    const uint32_t hours = clock / 10000000, minutes = clock / 100000 % 100, ms = clock % 100000;
    const uint32_t year = date / 10000, month = date / 100 % 100, day = date % 100;
    if (hours > 23 || minutes > 59 || ms > 60999 || month > 12 || day > 31) return false;
    if ((count >= 11 && !day) || (count >= 13 && !month)) return false;
    int64_t start, time = (((int64_t)hours * 60 + minutes) * 60000 + ms) * 1000000;
    if (count == MOST_DIGITS) {
        if (year < 1970 || year > 2100) return false;
        start = days_since_1970(year, month, day) * NS_PER_DAY;
    } else if (count >= 11) {
        if (!find_day(self, month, day, &start)) return false;
    } else {
        static const int64_t seconds[] = {1, 60, 3600, 86400};
        const int64_t turn = seconds[(count - 3) / 2] * NS_PER_SECOND;
        start = self->time - self->time % turn;
        if (start + time < self->time - turn / 10) start += turn;
    }
    return cl_scan_stamp(self, start + time);
}
