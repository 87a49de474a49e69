#include "scan.h"

static cl_line_kind read_line(cl_log_reader *self, span line, cl_frame *frame) {
    if (starts_with(line, "\xEF\xBB\xBF")) line.at += 3; /* where files were joined */
    trim(&line);
    if (is_empty(line) || *line.at == '#' || starts_with(line, "//")) return CL_LINE_NOTE;
    if (self->lines < self->header_lines) return CL_LINE_NOTE;
    memset(frame, 0, sizeof *frame);
    switch (self->format) {
    case CL_LOG_CANDUMP: return cl_candump_line(self, line, frame);
    case CL_LOG_ASC: return cl_asc_line(self, line, frame);
    case CL_LOG_TRC: return cl_trc_line(self, line, frame);
    case CL_LOG_CSV: return cl_csv_line(self, line, frame);
    case CL_LOG_BUSMASTER: return cl_busmaster_line(self, line, frame);
    case CL_LOG_CANKING: return cl_canking_line(self, line, frame);
    case CL_LOG_MEMORATOR: return cl_memorator_line(self, line, frame);
    }
    return CL_LINE_MALFORMED;
}

cl_status cl_log_read(cl_log_reader *self, const char *text, size_t size, cl_frame *frames,
                      size_t capacity, size_t *used, size_t *count) {
    size_t done = 0, written = 0;
    while (done < size && written < capacity) {
        const char *end = memchr(text + done, '\n', size - done);
        span line = {text + done, end ? end : text + size};
        cl_line_kind kind = read_line(self, line, &frames[written]);
        done += size_of(line) + (end != NULL);
        self->lines++;
        self->counts[kind]++;
        if (kind == CL_LINE_FRAME) frames[written++].time = self->time;
        if (kind == CL_LINE_MALFORMED && !self->first_malformed)
            self->first_malformed = self->lines;
    }
    *used = done;
    *count = written;
    return done < size ? CL_FULL : CL_OK;
}
