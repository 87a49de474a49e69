/* A wheel's gaps and anchors, from its tooth angles. */
#include <string.h>

#include "teeth_parts.h"

#define GAP_PITCHES 1.4 /* a longer interval is a gap */

static double median_interval(const cl_teeth *self) {
    double median = 360.0;
    for (int index = 0; index < self->teeth; index++) {
        double interval = angle_between(self, wrapped(self, index - 1), index);
        int no_longer = 0;
        for (int other = 0; other < self->teeth; other++)
            no_longer += angle_between(self, wrapped(self, other - 1), other) <= interval;
        if (2 * no_longer >= self->teeth) median = lesser(median, interval);
    }
    return median;
}

/* On a coarse or irregular wheel every tooth is needed as an anchor, and no gap is special. */
static void mark_gaps(cl_teeth *self) {
    int anchors = 0, run = 0, longest_run = 0;
    self->even = 1;
    for (int index = 0; index < self->teeth; index++) {
        double pitches = angle_between(self, wrapped(self, index - 1), index) / self->pitch;
        self->wheel[index].after_gap = pitches > GAP_PITCHES;
        self->even &= fabs(pitches - 1.0) < 0.01;
    }
    for (int step = 0; step < 2 * self->teeth; step++) {
        int index = step % self->teeth;
        cl_wheel_tooth *tooth = &self->wheel[index];
        tooth->anchor = !tooth->after_gap && !self->wheel[wrapped(self, index + 1)].after_gap;
        anchors += tooth->anchor;
        run = tooth->anchor ? 0 : run + 1;
        longest_run = run > longest_run ? run : longest_run;
    }
    if (self->teeth >= 10 && anchors >= self->teeth && longest_run <= 6) return;
    for (int index = 0; index < self->teeth; index++) {
        self->wheel[index].anchor = 1;
        self->wheel[index].after_gap = 0;
    }
}

cl_status cl_teeth_init(cl_teeth *self, const double *angles, size_t teeth) {
    if (teeth < 2 || teeth > CL_TEETH_MOST || angles[0] != 0.0 || !(angles[teeth - 1] < 360.0))
        return CL_BAD_ARGUMENT;
    for (size_t index = 1; index < teeth; index++)
        if (!(angles[index] > angles[index - 1])) return CL_BAD_ARGUMENT;
    memset(self, 0, sizeof *self);
    self->teeth = (int)teeth;
    for (size_t index = 0; index < teeth; index++) self->wheel[index].angle = angles[index];
    self->pitch = median_interval(self);
    mark_gaps(self);
    for (int index = 0; index < self->teeth; index++) {
        cl_wheel_tooth *tooth = &self->wheel[index];
        if (!tooth->anchor) continue;
        tooth->ahead = 1;
        while (!self->wheel[wrapped(self, index + tooth->ahead)].anchor) tooth->ahead++;
        int next = wrapped(self, index + tooth->ahead);
        self->wheel[next].behind = tooth->ahead;
        tooth->reach = angle_between(self, index, next);
        self->longest_reach = greater(self->longest_reach, tooth->reach);
        self->gaps += tooth->ahead > 1;
    }
    return CL_OK;
}
