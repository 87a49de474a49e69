/* Reads CAN frames from the text that loggers write, one frame to a line.
 * The caller owns the reader: zero it, set the first group of fields, then feed it the file. */
#ifndef CL_TEXT_LOG_H
#define CL_TEXT_LOG_H

#include <stddef.h>
#include <stdint.h>

#include "cl_frame.h"
#include "cl_status.h"

#define CL_LOG_MAX_CHANNELS 256
#define CL_LOG_NAME_BYTES 64
#define CL_LOG_MAX_COLUMNS 32

typedef enum {
    CL_LOG_CANDUMP,
    CL_LOG_ASC,
    CL_LOG_TRC,
    CL_LOG_CSV,
    CL_LOG_BUSMASTER,
    CL_LOG_CANKING,
    CL_LOG_MEMORATOR
} cl_log_format;

typedef enum {
    CL_LINE_FRAME,
    CL_LINE_NOTE,      /* blank, a comment or a header */
    CL_LINE_EVENT,     /* a status, a statistic, or another kind of bus */
    CL_LINE_MALFORMED, /* not of this format, or a frame that is not whole */
    CL_LINE_KINDS
} cl_line_kind;

typedef struct {
    cl_log_format format;
    /* TRC: the letters of $COLUMNS, and t for the type of versions 1.x.
     * CSV: s seconds, u microseconds, I identifier, x extended, r remote, e error, d direction,
     * B bus, l length, D the first data byte, 6 data in base 64, H data as one hexadecimal word,
     * f CAN FD, b bit-rate switch, i error state. Of a CL2000: c its stamp, y its type, o its mark
     * of a loss. Of Vehicle Spy: N network, R remote or FD flags, V the first data byte, with no
     * length. Any other letter is skipped. */
    char columns[CL_LOG_MAX_COLUMNS];
    char separator;       /* CSV */
    uint8_t relative;     /* a stamp counts from the line before; ASC sets this from its header */
    uint8_t decimal;      /* numbers are in base 10; ASC sets this from its header */
    uint8_t timed;        /* candump: a line without a stamp is malformed */
    uint8_t unterminated; /* the text is a last line with no line end, so it may be cut short */

    uint8_t block_open; /* ASC: a trigger block has begun and not ended */
    int64_t time;       /* of the last stamped line, ns */
    uint64_t lines;
    uint64_t counts[CL_LINE_KINDS];
    uint64_t first_malformed; /* line number from 1, or 0 */
    uint64_t lost;            /* frames that the logger itself says it missed */
    uint32_t channel_count;   /* a frame's channel is its place in `channels` */
    char channels[CL_LOG_MAX_CHANNELS][CL_LOG_NAME_BYTES];

    /* These may be set too. */
    uint64_t header_lines; /* so many lines at the start are not read */
    uint8_t decimal_id;    /* Kvaser: identifiers are in base 10, whatever the data is in */
    uint32_t month; /* CL2000: 12 * year + month - 1 of `time`, which starts at the header's */

    uint8_t elapsed; /* BUSMASTER: a stamp counts from `origin`, not from midnight */
    int64_t origin;  /* BUSMASTER: the start of the session, ns */
} cl_log_reader;

/* Reads the lines of `text`, which must end where a line ends, until `frames` is full.
 * Sets `used` to the bytes consumed and `count` to the frames written. A line that gives no frame
 * is counted by its kind. Any bytes are safe. Costs O(size) and allocates nothing.
 * Returns CL_FULL if text is left over: call again with the rest. */
cl_status cl_log_read(cl_log_reader *self, const char *text, size_t size, cl_frame *frames,
                      size_t capacity, size_t *used, size_t *count);

#endif
