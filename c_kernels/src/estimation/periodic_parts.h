/* What the periodic observer's files share. None of it is public. */
#ifndef PERIODIC_PARTS_H
#define PERIODIC_PARTS_H

#include "cl_periodic.h"

typedef struct {
    const double *Y, *U;
    size_t count;
    double *history;
} periodic_rows;

cl_status cl_periodic_avx2(cl_periodic *self, const periodic_rows *rows);

#endif
