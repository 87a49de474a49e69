/* One number that arrived from outside: a decoded CAN signal, a table's cell or an instrument's
 * reading. 24 bytes without padding; rt/core/samples.py mirrors it. */
#ifndef CL_SAMPLE_H
#define CL_SAMPLE_H

#include <stdint.h>

typedef struct {
    int64_t time;  /* ns */
    double value;  /* NaN where the source says "not available" */
    int32_t index; /* which signal or column; the caller chooses the numbering */
    int32_t first; /* 1 on the first sample of each frame, row or line, else 0 */
} cl_sample;

#endif
