/* Keeping sync, through glitches and lost teeth. */
#include "teeth_parts.h"

#define ON_TIME 0.02   /* change of pace that needs no second look */
#define DOUBLED 0.03   /* of an interval: nearer edges are one */
#define MOST_LOST 4    /* anchors in a row that are bridged */
#define SPARE_EDGES 2  /* glitches that a decision can see past */
#define FAULT_COST 9.0 /* a glitch or a lost tooth weighs as three sigma */
#define WORST_FIT 25.0

/* From one anchor to a later one: the pending edge that is taken for it, counted from 1. */
typedef struct {
    int edge, index, teeth;
    int64_t time;
    double span, pace, leeway, misfit, cost;
} move;

/* Edges that fill a gap, or put it in the wrong place, tell of a wrong count. */
static int shows_its_gaps(const cl_teeth *self, const move *from, const move *to) {
    int edges = to->edge - from->edge;
    uint32_t age = self->pending - (uint32_t)to->edge;
    if (to->teeth == 1) return 1;
    if (edges == to->teeth)
        return gap_contrast(self, from->index, age, lesser(from->pace, to->pace)) > 0.0;
    /* One glitch in a gap can look like the tooth that is missing. */
    if (edges == to->teeth + 1 && !self->doubted) return 1;
    double longest = 0.0;
    for (int edge = 0; edge < edges; edge++)
        longest = greater(longest, interval_ago(self, age + (uint32_t)edge));
    return longest > 1.2 * to->pace * self->pitch;
}

/* The cheapest move from where `from` ended; `depth` more moves are priced in. */
static move best_move(const cl_teeth *self, const move *from, int depth) {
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
            if (!faults && lost) continue;
            if (next.cost < best.cost && !shows_its_gaps(self, from, &next)) next.cost += WORST_FIT;
            if (depth && next.cost < best.cost) {
                move after = best_move(self, &next, depth - 1);
                next.cost += lesser(after.cost, WORST_FIT);
            }
            if (next.cost < best.cost) best = next;
        }
    }
    return best;
}

static size_t lose(cl_teeth *self, cl_tooth *out) {
    if (!self->synced) return 0;
    cl_tooth loss = {edge_ago(self, 0), NAN, NAN, -1, 0};
    *out = loss;
    self->synced = 0;
    self->sync_losses++;
    return 1;
}

/* Compares a tooth beside a gap with a parabola through the anchors around it. */
static int is_in_place(cl_teeth *self, int index, int64_t time, const move *to) {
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

static size_t take(cl_teeth *self, const move *to, cl_tooth *out) {
    uint32_t age = self->pending - (uint32_t)to->edge;
    int complete = to->edge == to->teeth && to->teeth == self->wheel[self->at].ahead;
    int stopping = to->pace * greater(self->speed / 5.0, SLOWEST_RPM) > RPM_NS_PER_DEGREE;
    if (stopping) return cl_teeth_stall(self, out);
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

static int is_believable(const cl_teeth *self, const move *from, const move *to) {
    int lost = to->teeth - to->edge;
    if (to->misfit > WORST_FIT || to->cost > WORST_FIT + FAULT_COST) return 0;
    /* A fault at a gap, after one that was hard to judge, means that the count has slipped. */
    if (lost && self->doubted && self->wheel[from->index].ahead > 1) return 0;
    /* Several lost teeth can be counted only if one more would have changed the pace clearly. */
    if (lost > 1 && to->leeway * to->teeth > 0.45) return 0;
    return shows_its_gaps(self, from, to);
}

static size_t track(cl_teeth *self, cl_tooth *out) {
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
            if (!is_believable(self, &here, &next)) return written + lose(self, out + written);
        }
        written += take(self, &next, out + written);
    }
    return written;
}

static int is_doubled(const cl_teeth *self, int64_t time) {
    if (!self->kept) return 0;
    double interval = (double)(time - edge_ago(self, 0));
    double usual = self->kept > 2 ? lesser(interval_ago(self, 0), interval_ago(self, 1)) : 0.0;
    return interval <= DOUBLED * usual;
}

size_t cl_teeth_feed(cl_teeth *self, const int64_t *edges, size_t count, cl_tooth *out) {
    size_t written = 0;
    for (size_t edge = 0; edge < count; edge++) {
        int64_t time = edges[edge];
        if (self->synced && time > self->deadline) written += cl_teeth_stall(self, out + written);
        if (is_doubled(self, time)) {
            self->glitches++;
            continue;
        }
        self->history[++self->newest % CL_TEETH_HISTORY] = time;
        self->kept += self->kept < CL_TEETH_HISTORY;
        self->pending++;
        written +=
            self->synced ? track(self, out + written) : cl_teeth_acquire(self, out + written);
        if (self->synced) {
            double pace = greater(self->pace, RPM_NS_PER_DEGREE / self->speed);
            double patience = 3.0 * self->longest_reach + (MOST_LOST + 1) * self->pitch;
            self->deadline = time + (int64_t)(pace * patience);
        }
    }
    return written;
}

size_t cl_teeth_break(cl_teeth *self, cl_tooth *out) {
    size_t written = lose(self, out);
    self->kept = 0;
    return written;
}

size_t cl_teeth_stall(cl_teeth *self, cl_tooth *out) {
    size_t written = cl_teeth_break(self, out);
    self->sync_losses -= (uint32_t)written;
    self->stalls += (uint32_t)written;
    return written;
}
