/* What the wheel's set-up, the search for sync and the tracking of cl_teeth.h share. */
#ifndef TEETH_PARTS_H
#define TEETH_PARTS_H

#include <math.h>

#include "../common/bounds.h"
#include "cl_teeth.h"

#define UNKNOWN INT64_MIN
#define RPM_NS_PER_DEGREE (1e9 / 6.0) /* speed times pace */
#define SLOWEST_RPM 15.0

static inline int64_t edge_ago(const cl_teeth *self, uint32_t age) {
    return self->history[(self->newest - age) % CL_TEETH_HISTORY];
}

/* The interval that ends at the edge of this age. */
static inline double interval_ago(const cl_teeth *self, uint32_t age) {
    return (double)(edge_ago(self, age) - edge_ago(self, age + 1));
}

static inline int wrapped(const cl_teeth *self, int index) {
    return index >= self->teeth ? index - self->teeth : index < 0 ? index + self->teeth : index;
}

static inline double angle_between(const cl_teeth *self, int from, int to) {
    double angle = self->wheel[to].angle - self->wheel[from].angle;
    return angle > 0.0 ? angle : angle + 360.0;
}

/* Close to log(a / b), and cheaper. */
static inline double change(double a, double b) {
    return 2.0 * (a - b) / (a + b);
}

/* How the pace may change between two stretches whose middles are `apart` degrees apart. An
 * acceleration, in rad/s^2, matters little at speed and much in cranking; a timer's step of 2 us
 * matters on a fine wheel. */
static inline double likely_change(double pace, double apart, double acceleration) {
    double seconds_per_radian = pace * 57.3e-9, radians = apart / 57.3;
    double gained = acceleration * radians * seconds_per_radian * seconds_per_radian;
    return 0.015 + 0.02 * radians + lesser(gained, acceleration / 3000.0) + 2000.0 / (pace * apart);
}

static inline double square(double value) {
    return value * value;
}

/* How plainly the edges from anchor `from` to the one at `age` show their gaps: the shortest gap
 * over the longest other interval, or 0 if nothing there is long beside a pitch of `pace`. */
static inline double gap_contrast(const cl_teeth *self, int from, uint32_t age, double pace) {
    int count = self->wheel[from].ahead;
    double gap = HUGE_VAL, other = 0.0;
    for (int step = 1; step <= count; step++) {
        double interval = interval_ago(self, age + (uint32_t)(count - step));
        if (self->wheel[wrapped(self, from + step)].after_gap)
            gap = lesser(gap, interval);
        else
            other = greater(other, interval);
    }
    return greater(gap, other) > 1.2 * pace * self->pitch && gap > 0.67 * other ? gap / other : 0.0;
}

static inline cl_tooth record(cl_teeth *self, int index, int64_t time, int exact) {
    cl_wheel_tooth *tooth = &self->wheel[index];
    if (tooth->passed != UNKNOWN) self->speed = 60e9 / (double)(time - tooth->passed);
    tooth->passed = time;
    cl_tooth result = {time, 360.0 * (double)self->turn + tooth->angle + tooth->error, self->speed,
                       index, exact};
    return result;
}

/* Looks for sync at the newest edge. Returns 1, having written that tooth, or 0. */
size_t cl_teeth_acquire(cl_teeth *self, cl_tooth *out);

#endif
