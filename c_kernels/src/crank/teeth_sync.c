/* Finding sync: which tooth the newest edge is. */
#include "teeth_parts.h"

#define LONGEST_RECKONING 8.0 /* turns */

/* The cost of taking the newest edge for anchor `index`, or HUGE_VAL if the last turn refutes it.
 */
static double cost_of_sync(const cl_teeth *self, int index) {
    int first_time = self->syncs == 0, gaps_seen = 0, after_gap = 0;
    int gaps_needed = self->gaps ? self->gaps + first_time : 0;
    uint32_t needed = (uint32_t)self->teeth * (self->gaps || (self->even && !first_time) ? 1 : 2);
    double cost = 0.0, later_pace = 0.0, later_span = 0.0, roughest = 0.0, oddest_gap = 0.0;
    for (uint32_t age = 0; age <= needed || gaps_seen < gaps_needed || after_gap;) {
        uint32_t count = (uint32_t)self->wheel[index].behind;
        if (age + count + 1 >= self->kept) return HUGE_VAL;
        index = wrapped(self, index - (int)count);
        double span = self->wheel[index].reach;
        double pace = (double)(edge_ago(self, age) - edge_ago(self, age + count)) / span;
        if (age) {
            double changed = fabs(change(pace, later_pace)), apart = 0.5 * (span + later_span);
            double fit = square(changed / (0.03 + likely_change(pace, apart, 1000.0)));
            if (fit > 12.0 || changed > (apart > 1.5 * self->pitch || apart > 25.0 ? 0.9 : 0.55))
                return HUGE_VAL;
            cost += fit;
            roughest = count > 1 || after_gap ? roughest : greater(roughest, changed);
        }
        after_gap = count > 1;
        if (after_gap) {
            double before = interval_ago(self, age + count) / self->pitch;
            double around = age ? sqrt(before * later_pace) : before;
            double contrast = gap_contrast(self, index, age, around);
            oddest_gap = greater(oddest_gap, fabs(change(pace, around)) * (age ? 1.0 : 0.5));
            if (contrast == 0.0) return HUGE_VAL;
            cost -= 40.0 * lesser(contrast, 1.5);
            gaps_seen++;
        }
        later_pace = pace;
        later_span = span;
        age += count;
    }
    /* A gap of another size passes for a change of speed only if the speed is that rough. */
    return oddest_gap < 0.06 + 3.0 * roughest ? cost : HUGE_VAL;
}

/* A quick look for a long interval where the newest gap should be. */
static int may_be(const cl_teeth *self, int index, int teeth_since_gap) {
    uint32_t age = (uint32_t)teeth_since_gap;
    if (!self->wheel[index].anchor) return 0;
    if (!self->gaps) return !self->even || index == 0;
    return age + 1 < self->kept &&
           interval_ago(self, age) > interval_ago(self, age > 1 ? age - 2 : 0);
}

/* Carries the count of turns over a short loss of sync at a steady speed. */
static void reckon_turns(cl_teeth *self, int index, double speed) {
    double elapsed = (double)(edge_ago(self, 0) - self->time);
    double turns = elapsed * (speed + self->speed) / 120e9;
    double whole = turns - (self->wheel[index].angle - self->wheel[self->at].angle) / 360.0;
    int certain = self->syncs && !self->even && turns < LONGEST_RECKONING &&
                  fabs(change(speed, self->speed)) < 0.2 && fabs(whole - round(whole)) < 0.15;
    self->turn += certain ? (int64_t)round(whole) : 2;
    self->epoch += !certain;
}

size_t cl_teeth_acquire(cl_teeth *self, cl_tooth *out) {
    if (self->kept <= (uint32_t)self->teeth) return 0;
    int best = -1, since_gap = 0;
    double least = HUGE_VAL;
    while (self->gaps && !self->wheel[self->teeth - 1 - since_gap].after_gap &&
           since_gap < self->teeth - 1)
        since_gap++;
    for (int index = 0; index < self->teeth; index++) {
        since_gap = self->wheel[index].after_gap ? 0 : since_gap + 1;
        double cost = may_be(self, index, since_gap) ? cost_of_sync(self, index) : HUGE_VAL;
        if (cost < least) {
            least = cost;
            best = index;
        }
    }
    double speed = 60e9 / (double)(edge_ago(self, 0) - edge_ago(self, (uint32_t)self->teeth));
    if (best < 0 || speed < SLOWEST_RPM) return 0;
    reckon_turns(self, best, speed);
    for (int age = 1; age <= self->teeth; age++) {
        cl_wheel_tooth *tooth = &self->wheel[wrapped(self, best - age)];
        tooth->passed = edge_ago(self, (uint32_t)age);
        tooth->roughness = likely_change(RPM_NS_PER_DEGREE / speed, 2.0 * self->pitch, 1000.0);
    }
    int behind = self->wheel[best].behind;
    self->synced = 1;
    self->syncs++;
    self->pending = 0;
    self->doubted = 0;
    self->trend = 0.0;
    self->at = best;
    self->time = edge_ago(self, 0);
    self->span = self->wheel[wrapped(self, best - behind)].reach;
    self->pace = (double)(self->time - edge_ago(self, (uint32_t)behind)) / self->span;
    *out = record(self, best, self->time, 1);
    return 1;
}
