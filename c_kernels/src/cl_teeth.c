#include "cl_teeth.h"

#include <math.h>
#include <string.h>

#include "cl_bounds.h"

#define UNKNOWN INT64_MIN
#define RPM_NS_PER_DEGREE (1e9 / 6.0) /* speed times pace */
#define GAP_PITCHES 1.4               /* a longer interval is a gap */
#define ON_TIME 0.02                  /* change of pace that needs no second look */
#define DOUBLED 0.03                  /* of an interval: nearer edges are one */
#define MOST_LOST 4                   /* anchors in a row that are bridged */
#define SPARE_EDGES 2                 /* glitches that a decision can see past */
#define FAULT_COST 9.0                /* a glitch or a lost tooth weighs as three sigma */
#define WORST_FIT 25.0
#define SLOWEST_RPM 15.0
#define LONGEST_RECKONING 8.0 /* turns */

static int64_t edge_ago(const cl_teeth *self, uint32_t age)
{
    return self->history[(self->newest - age) % CL_TEETH_HISTORY];
}

/* The interval that ends at the edge of this age. */
static double interval_ago(const cl_teeth *self, uint32_t age)
{
    return (double)(edge_ago(self, age) - edge_ago(self, age + 1));
}

static int wrapped(const cl_teeth *self, int index)
{
    return index >= self->teeth ? index - self->teeth : index < 0 ? index + self->teeth : index;
}

static double angle_between(const cl_teeth *self, int from, int to)
{
    double angle = self->wheel[to].angle - self->wheel[from].angle;
    return angle > 0.0 ? angle : angle + 360.0;
}

/* Close to log(a / b), and cheaper. */
static double change(double a, double b)
{
    return 2.0 * (a - b) / (a + b);
}

/* How the pace may change between two stretches whose middles are `apart` degrees apart. An
 * acceleration, in rad/s^2, matters little at speed and much in cranking; a timer's step of 2 us
 * matters on a fine wheel. */
static double likely_change(double pace, double apart, double acceleration)
{
    double seconds_per_radian = pace * 57.3e-9, radians = apart / 57.3;
    double gained = acceleration * radians * seconds_per_radian * seconds_per_radian;
    return 0.015 + 0.02 * radians + lesser(gained, acceleration / 3000.0) + 2000.0 / (pace * apart);
}

static double square(double value)
{
    return value * value;
}

/* How plainly the edges from anchor `from` to the one at `age` show their gaps: the shortest gap
 * over the longest other interval, or 0 if nothing there is long beside a pitch of `pace`. */
static double gap_contrast(const cl_teeth *self, int from, uint32_t age, double pace)
{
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

/* Acquisition */

/* The cost of taking the newest edge for anchor `index`, or HUGE_VAL if the last turn refutes it.
 */
static double cost_of_sync(const cl_teeth *self, int index)
{
    int first_time = self->syncs == 0, gaps_seen = 0, after_gap = 0;
    int gaps_needed = self->gaps ? self->gaps + first_time : 0;
    uint32_t needed = (uint32_t)self->teeth * (self->gaps || (self->even && !first_time) ? 1 : 2);
    double cost = 0.0, later_pace = 0.0, later_span = 0.0, roughest = 0.0, oddest_gap = 0.0;
    for (uint32_t age = 0; age <= needed || gaps_seen < gaps_needed || after_gap;) {
        uint32_t count = (uint32_t)self->wheel[index].behind;
        if (age + count + 1 >= self->kept)
            return HUGE_VAL;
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
            if (contrast == 0.0)
                return HUGE_VAL;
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
static int may_be(const cl_teeth *self, int index, int teeth_since_gap)
{
    uint32_t age = (uint32_t)teeth_since_gap;
    if (!self->wheel[index].anchor)
        return 0;
    if (!self->gaps)
        return !self->even || index == 0;
    return age + 1 < self->kept &&
           interval_ago(self, age) > interval_ago(self, age > 1 ? age - 2 : 0);
}

/* Carries the count of turns over a short loss of sync at a steady speed. */
static void reckon_turns(cl_teeth *self, int index, double speed)
{
    double elapsed = (double)(edge_ago(self, 0) - self->time);
    double turns = elapsed * (speed + self->speed) / 120e9;
    double whole = turns - (self->wheel[index].angle - self->wheel[self->at].angle) / 360.0;
    int certain = self->syncs && !self->even && turns < LONGEST_RECKONING &&
                  fabs(change(speed, self->speed)) < 0.2 && fabs(whole - round(whole)) < 0.15;
    self->turn += certain ? (int64_t)round(whole) : 2;
    self->epoch += !certain;
}

static cl_tooth record(cl_teeth *self, int index, int64_t time, int exact)
{
    cl_wheel_tooth *tooth = &self->wheel[index];
    if (tooth->passed != UNKNOWN)
        self->speed = 60e9 / (double)(time - tooth->passed);
    tooth->passed = time;
    cl_tooth result = {time, 360.0 * (double)self->turn + tooth->angle + tooth->error, self->speed,
                       index, exact};
    return result;
}

static size_t acquire(cl_teeth *self, cl_tooth *out)
{
    if (self->kept <= (uint32_t)self->teeth)
        return 0;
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
    if (best < 0 || speed < SLOWEST_RPM)
        return 0;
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

/* Tracking */

/* From one anchor to a later one: the pending edge that is taken for it, counted from 1. */
typedef struct {
    int edge, index, teeth;
    int64_t time;
    double span, pace, leeway, misfit, cost;
} move;

/* Edges that fill a gap, or put it in the wrong place, tell of a wrong count. */
static int shows_its_gaps(const cl_teeth *self, const move *from, const move *to)
{
    int edges = to->edge - from->edge;
    uint32_t age = self->pending - (uint32_t)to->edge;
    if (to->teeth == 1)
        return 1;
    if (edges == to->teeth)
        return gap_contrast(self, from->index, age, lesser(from->pace, to->pace)) > 0.0;
    /* One glitch in a gap can look like the tooth that is missing. */
    if (edges == to->teeth + 1 && !self->doubted)
        return 1;
    double longest = 0.0;
    for (int edge = 0; edge < edges; edge++)
        longest = greater(longest, interval_ago(self, age + (uint32_t)edge));
    return longest > 1.2 * to->pace * self->pitch;
}

/* The cheapest move from where `from` ended; `depth` more moves are priced in. */
static move best_move(const cl_teeth *self, const move *from, int depth)
{
    move best = {0, 0, 0, 0, 0.0, 0.0, 0.0, HUGE_VAL, HUGE_VAL};
    move next = {0, from->index, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0};
    double roughness = 0.0;
    for (int lost = 0; lost <= MOST_LOST && next.teeth < self->teeth / 2 + !lost; lost++) {
        const cl_wheel_tooth *tooth = &self->wheel[next.index];
        next.span += tooth->reach;
        next.teeth += tooth->ahead;
        next.index = wrapped(self, next.index + tooth->ahead);
        roughness += self->wheel[next.index].roughness;
        for (next.edge = from->edge + 1; next.edge <= (int)self->pending; next.edge++) {
            int edges = next.edge - from->edge;
            int faults = edges > next.teeth ? edges - next.teeth : next.teeth - edges;
            next.time = edge_ago(self, self->pending - (uint32_t)next.edge);
            next.pace = (double)(next.time - from->time) / next.span;
            double apart = 0.5 * (from->span + next.span);
            next.leeway = likely_change(from->pace, apart, 250.0) +
                          0.5 * greater(roughness, lesser(self->trend * apart, 0.5));
            next.misfit = square(change(next.pace, from->pace) / next.leeway);
            /* Faults come in bursts, so all but the first are cheap. */
            next.cost = next.misfit + (faults ? FAULT_COST + faults - 1 : 0.0);
            if (!faults && lost)
                continue;
            if (next.cost < best.cost && !shows_its_gaps(self, from, &next))
                next.cost += WORST_FIT;
            if (depth && next.cost < best.cost) {
                move after = best_move(self, &next, depth - 1);
                next.cost += lesser(after.cost, WORST_FIT);
            }
            if (next.cost < best.cost)
                best = next;
        }
    }
    return best;
}

static size_t lose(cl_teeth *self, cl_tooth *out)
{
    if (!self->synced)
        return 0;
    cl_tooth loss = {edge_ago(self, 0), NAN, NAN, -1, 0};
    *out = loss;
    self->synced = 0;
    self->sync_losses++;
    return 1;
}

/* Compares a tooth beside a gap with a parabola through the anchors around it. */
static int is_in_place(cl_teeth *self, int index, int64_t time, const move *to)
{
    cl_wheel_tooth *tooth = &self->wheel[index];
    double angle =
        angle_between(self, self->at, index) + tooth->error - self->wheel[self->at].error;
    double bend = (to->pace - self->pace) / (to->span + self->span);
    double due = angle * (to->pace + bend * (angle - to->span));
    double smear = ((double)(time - self->time) - due) / (to->pace * self->pitch);
    tooth->smear += 0.25 * (smear - tooth->smear);
    tooth->in_place = fabs(tooth->smear) < (tooth->in_place ? 0.03 : 0.02);
    return tooth->in_place && fabs(smear) < 0.06;
}

static size_t take(cl_teeth *self, const move *to, cl_tooth *out)
{
    uint32_t age = self->pending - (uint32_t)to->edge;
    int complete = to->edge == to->teeth && to->teeth == self->wheel[self->at].ahead;
    int stopping = to->pace * greater(self->speed / 5.0, SLOWEST_RPM) > RPM_NS_PER_DEGREE;
    if (stopping)
        return cl_teeth_stall(self, out);
    double *roughness = &self->wheel[to->index].roughness;
    if (complete) {
        double changed = fabs(change(to->pace, self->pace));
        *roughness = greater(0.7 * *roughness, changed);
        self->trend += 0.5 * (2.0 * changed / (to->span + self->span) - self->trend);
    }
    int at_gap = self->wheel[self->at].ahead > 1;
    if (at_gap || !complete)
        self->doubted = !complete && (at_gap || self->doubted || to->leeway > 0.08);
    if (to->edge > to->teeth)
        self->glitches += (uint32_t)(to->edge - to->teeth);
    else
        self->lost_teeth += (uint32_t)(to->teeth - to->edge);
    size_t written = 0;
    for (int step = 1; step <= to->teeth; step++) {
        int index = wrapped(self, self->at + step);
        self->turn += index == 0;
        if (step == to->teeth) {
            out[written++] = record(self, index, to->time, 1);
        } else if (complete) {
            int64_t time = edge_ago(self, self->pending - (uint32_t)step);
            out[written++] = record(self, index, time, is_in_place(self, index, time, to));
        } else {
            self->wheel[index].passed = UNKNOWN;
        }
    }
    self->pending = age;
    self->at = to->index;
    self->time = to->time;
    self->pace = to->pace;
    self->span = to->span;
    return written;
}

static int is_believable(const cl_teeth *self, const move *from, const move *to)
{
    int lost = to->teeth - to->edge;
    if (to->misfit > WORST_FIT || to->cost > WORST_FIT + FAULT_COST)
        return 0;
    /* A fault at a gap, after one that was hard to judge, means that the count has slipped. */
    if (lost && self->doubted && self->wheel[from->index].ahead > 1)
        return 0;
    /* Several lost teeth can be counted only if one more would have changed the pace clearly. */
    if (lost > 1 && to->leeway * to->teeth > 0.45)
        return 0;
    return shows_its_gaps(self, from, to);
}

static size_t track(cl_teeth *self, cl_tooth *out)
{
    size_t written = 0;
    /* Each round uses up a pending edge. */
    while (self->synced && self->pending >= (uint32_t)self->wheel[self->at].ahead) {
        const cl_wheel_tooth *tooth = &self->wheel[self->at];
        int index = wrapped(self, self->at + tooth->ahead);
        int64_t time = edge_ago(self, self->pending - (uint32_t)tooth->ahead);
        double pace = (double)(time - self->time) / tooth->reach;
        move next = {tooth->ahead, index, tooth->ahead, time, tooth->reach, pace, 0.0, 0.0, 0.0};
        move here = {0, self->at, 0, self->time, self->span, self->pace, 0.0, 0.0, 0.0};
        if (fabs(pace - self->pace) > ON_TIME * self->pace || !shows_its_gaps(self, &here, &next)) {
            /* Enough edges to reach two anchors, even if a lost one puts a gap among them. */
            int after = wrapped(self, index + self->wheel[index].ahead);
            int wanted = tooth->ahead + self->wheel[index].ahead + self->wheel[after].ahead;
            if ((int)self->pending < wanted + SPARE_EDGES && self->pending < CL_TEETH_PENDING - 1)
                break;
            next = best_move(self, &here, 1);
            if (!is_believable(self, &here, &next))
                return written + lose(self, out + written);
        }
        written += take(self, &next, out + written);
    }
    return written;
}

static int is_doubled(const cl_teeth *self, int64_t time)
{
    if (!self->kept)
        return 0;
    double interval = (double)(time - edge_ago(self, 0));
    double usual = self->kept > 2 ? lesser(interval_ago(self, 0), interval_ago(self, 1)) : 0.0;
    return interval <= DOUBLED * usual;
}

size_t cl_teeth_feed(cl_teeth *self, const int64_t *edges, size_t count, cl_tooth *out)
{
    size_t written = 0;
    for (size_t edge = 0; edge < count; edge++) {
        int64_t time = edges[edge];
        if (self->synced && time > self->deadline)
            written += cl_teeth_stall(self, out + written);
        if (is_doubled(self, time)) {
            self->glitches++;
            continue;
        }
        self->history[++self->newest % CL_TEETH_HISTORY] = time;
        self->kept += self->kept < CL_TEETH_HISTORY;
        self->pending++;
        written += self->synced ? track(self, out + written) : acquire(self, out + written);
        if (self->synced) {
            double pace = greater(self->pace, RPM_NS_PER_DEGREE / self->speed);
            double patience = 3.0 * self->longest_reach + (MOST_LOST + 1) * self->pitch;
            self->deadline = time + (int64_t)(pace * patience);
        }
    }
    return written;
}

size_t cl_teeth_break(cl_teeth *self, cl_tooth *out)
{
    size_t written = lose(self, out);
    self->kept = 0;
    return written;
}

size_t cl_teeth_stall(cl_teeth *self, cl_tooth *out)
{
    size_t written = cl_teeth_break(self, out);
    self->sync_losses -= (uint32_t)written;
    self->stalls += (uint32_t)written;
    return written;
}

/* Set-up */

static double median_interval(const cl_teeth *self)
{
    double median = 360.0;
    for (int index = 0; index < self->teeth; index++) {
        double interval = angle_between(self, wrapped(self, index - 1), index);
        int no_longer = 0;
        for (int other = 0; other < self->teeth; other++)
            no_longer += angle_between(self, wrapped(self, other - 1), other) <= interval;
        if (2 * no_longer >= self->teeth)
            median = lesser(median, interval);
    }
    return median;
}

/* On a coarse or irregular wheel every tooth is needed as an anchor, and no gap is special. */
static void mark_gaps(cl_teeth *self)
{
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
    if (self->teeth >= 10 && anchors >= self->teeth && longest_run <= 6)
        return;
    for (int index = 0; index < self->teeth; index++) {
        self->wheel[index].anchor = 1;
        self->wheel[index].after_gap = 0;
    }
}

cl_status cl_teeth_init(cl_teeth *self, const double *angles, size_t teeth)
{
    if (teeth < 2 || teeth > CL_TEETH_MOST || angles[0] != 0.0 || !(angles[teeth - 1] < 360.0))
        return CL_BAD_ARGUMENT;
    for (size_t index = 1; index < teeth; index++)
        if (!(angles[index] > angles[index - 1]))
            return CL_BAD_ARGUMENT;
    memset(self, 0, sizeof *self);
    self->teeth = (int)teeth;
    for (size_t index = 0; index < teeth; index++)
        self->wheel[index].angle = angles[index];
    self->pitch = median_interval(self);
    mark_gaps(self);
    for (int index = 0; index < self->teeth; index++) {
        cl_wheel_tooth *tooth = &self->wheel[index];
        if (!tooth->anchor)
            continue;
        tooth->ahead = 1;
        while (!self->wheel[wrapped(self, index + tooth->ahead)].anchor)
            tooth->ahead++;
        int next = wrapped(self, index + tooth->ahead);
        self->wheel[next].behind = tooth->ahead;
        tooth->reach = angle_between(self, index, next);
        self->longest_reach = greater(self->longest_reach, tooth->reach);
        self->gaps += tooth->ahead > 1;
    }
    return CL_OK;
}
