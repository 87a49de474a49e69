/* What the verdicts of one set of weights, and those of two, share. */
#ifndef FIRINGS_PARTS_H
#define FIRINGS_PARTS_H

#include <math.h>

#include "../common/bounds.h"
#include "cl_firings.h"

#define BAR 1e5

enum { OPEN, FIRED, FAILED };

static inline double work_ago(const cl_firings *self, int age) {
    return self->work[(self->count - age) % CL_FIRINGS_KEPT];
}

static inline int slot_ago(const cl_firings *self, int slot, int age) {
    return ((slot - age) % self->cylinders + self->cylinders) % self->cylinders;
}

#endif
