#include "cl_grid.h"

#include <math.h>

#include "../common/bounds.h"

#define STEP 6.0
#define RPM_NS_PER_STEP 1e9

void cl_grid_align(cl_grid *self, double origin) {
    double steps = (origin - self->origin) / STEP;
    self->origin = origin;
    self->sample -= (int64_t)round(steps);
    self->started &= fabs(steps - round(steps)) < 1e-6;
}

static void add_knot(cl_grid *self, const cl_tooth *tooth) {
    double elapsed = self->knots ? (double)(tooth->time - self->time) : 0.0;
    self->knots += self->knots < CL_GRID_KNOTS;
    for (int knot = self->knots - 1; knot > 0; knot--) self->angle[knot] = self->angle[knot - 1];
    self->angle[0] = tooth->angle;
    double older = -elapsed;
    for (int order = 1; order < self->knots; order++) {
        double replaced = self->difference[order];
        self->difference[order] =
            (self->difference[order - 1] - older) / (tooth->angle - self->angle[order]);
        older = replaced;
    }
    self->time = tooth->time;
    self->begun -= elapsed;
}

static double time_at(const cl_grid *self, double angle) {
    double time = 0.0;
    for (int order = CL_GRID_KNOTS - 1; order >= 0; order--)
        time = self->difference[order] + (angle - self->angle[order]) * time;
    return time;
}

static double end_of(const cl_grid *self, int64_t sample) {
    return self->origin + STEP * ((double)sample + 0.5);
}

/* Fills the samples that end between the two middle knots. */
static size_t fill(cl_grid *self, const cl_grid_samples *out, size_t written) {
    double from = self->angle[CL_GRID_KNOTS / 2], to = self->angle[CL_GRID_KNOTS / 2 - 1];
    if (!self->started) self->sample = (int64_t)ceil((from - self->origin) / STEP - 0.5);
    if (end_of(self, self->sample) >= to) return written;
    double start = time_at(self, from), pace = (time_at(self, to) - start) / (to - from);
    for (double end; (end = end_of(self, self->sample)) < to; self->sample++) {
        /* A polynomial can run backwards on a coarse wheel in cranking. The bounds keep it within
         * a speed of a quarter to four times the stretch's mean, from both ends. */
        double done = (end - from) * pace, left = (to - end) * pace;
        double earliest = greater(0.25 * done, done - 3.0 * left);
        double latest = lesser(4.0 * done, done + 0.75 * left);
        double ended = start + lesser(greater(time_at(self, end) - start, earliest), latest);
        if (self->started && written < out->room && ended > self->begun) {
            int64_t place = self->sample % CL_GRID_PER_CYCLE;
            out->time[written] = self->time + (int64_t)(0.5 * (self->begun + ended));
            out->number[written] = self->sample;
            out->angle[written] = STEP * (double)(place < 0 ? place + CL_GRID_PER_CYCLE : place);
            out->speed[written++] = RPM_NS_PER_STEP / (ended - self->begun);
        }
        self->begun = ended;
        self->started = 1;
    }
    return written;
}

size_t cl_grid_feed(cl_grid *self, const cl_tooth *teeth, size_t count,
                    const cl_grid_samples *out) {
    size_t written = 0;
    for (const cl_tooth *tooth = teeth; tooth < teeth + count; tooth++) {
        if (isnan(tooth->angle)) {
            self->knots = self->started = 0;
        } else if (tooth->exact && (!self->knots || tooth->angle > self->angle[0])) {
            add_knot(self, tooth);
            if (self->knots == CL_GRID_KNOTS) written = fill(self, out, written);
        }
    }
    return written;
}
