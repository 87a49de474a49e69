#include "cl_oxygen_balance.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

#define N CL_BALANCE_STATES
#define CELLS CL_BALANCE_CELLS
#define CAPACITY CL_BALANCE_LOG_CAPACITY
#define OFFSET CL_BALANCE_FRONT_OFFSET
#define SLOPE CL_BALANCE_FRONT_SLOPE
#define LAG CL_BALANCE_LAG
#define REST CL_BALANCE_REST

#define SPARE_ATOMS (0.28 / 0.029) /* mol in a kg of gas, for each unit of lambda */
#define USUAL_FLOW 0.015           /* kg/s, through the usual volume */
#define USUAL_VOLUME 0.597e-3
#define LEAST_FLOW 2e-4
#define CUT_LAMBDA 1.25
#define RECOVERY 0.55 /* s */
#define LONGEST_STEP 0.5
#define MOVE_EVERY 0.0499    /* s */
#define CORRECT_EVERY 0.2499 /* s */
#define SPACING 0.3          /* of the filters' log capacities */
#define QUICK_FILTERS 14     /* the others start from a slow rear sensor */
#define SLOW_LAG 0.55        /* s */
#define ALIGNED_DOUBT 0.05   /* s */
#define END_WIDTH 0.1        /* share over which the curve of `rest` turns up */

#define READING_DOUBT 0.002 /* of a mean reading, with the law's error */
#define THROUGH_DOUBT 0.25  /* relative, of the excess that gets through */
#define TAILS 4.0           /* degrees of freedom of both */
#define CAUTION 1.5         /* on their variance in a correction, since they last */
#define LASTING 1.5         /* s for which an error of the law lasts, as evidence */
#define MEMORY 300.0        /* s of that evidence */
#define WARM_UP 10.0        /* s in which the shares are found, and nothing is evidence */

/* Deviations of the shares. */
#define SHARE_NOISE 0.005 /* of all alike, in 1 s */
#define CELL_NOISE 0.03   /* of one against the others, in 1 s */
#define BLIND_NOISE 0.1   /* in 1 s, while the balance does not hold */
#define MOVED_DOUBT 0.03  /* after a whole capacity has moved */
#define FULL_DOUBT 0.02   /* after a cut-off */

/* By state: its first value, the deviation of that, what 1 s adds, and its bounds. */
typedef struct {
    double first, doubt, wander, low, high;
} prior;

static const prior PRIORS[N] = {
    [0] = {0.5, 0.3, 0, 0, 1},
    [1] = {0.5, 0.3, 0, 0, 1},
    [2] = {0.5, 0.3, 0, 0, 1},
    [CAPACITY] = {0, SPACING / 2, 0, -20, 20},
    [OFFSET] = {0, 0.003, 2e-5, -0.03, 0.03},
    [SLOPE] = {0, 0.02, 0, -0.2, 0.2},
    [REST] = {0, 0.003, 2e-5, -0.03, 0.03},
    [CL_BALANCE_REST_SLOPE] = {0, 0.01, 0, -0.002, 0.1},
    [CL_BALANCE_REST_FULL] = {0, 0.02, 0, -0.002, 0.3},
    [CL_BALANCE_REST_EMPTY] = {0, 0.02, 0, -0.002, 0.3},
    [CL_BALANCE_LOG_UPTAKE] = {1.0, 1.0, 0.02, -2, 4},
    [CL_BALANCE_LOG_RELEASE] = {1.0, 1.0, 0.02, -2, 4},
    [CL_BALANCE_LOG_UPTAKE_ORDER] = {0, 0.25, 0, -1.5, 0.8},
    [CL_BALANCE_LOG_RELEASE_ORDER] = {0, 0.25, 0, -1.5, 0.8},
    [CL_BALANCE_FLOW_POWER] = {0.7, 0.4, 0, -0.1, 1.3},
    [CL_BALANCE_ENERGY] = {4.0, 4.0, 0, -2, 16},
    [LAG] = {0, 0.15, 0.002, 0, 2},
};

static double square(double value) {
    return value * value;
}

static double within(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

static void open_span(cl_balance_filter *self) {
    self->expected = self->through = self->blur = 0;
    memset(self->expected_by, 0, sizeof self->expected_by);
    memset(self->share_by, 0, sizeof self->share_by);
    for (int cell = 0; cell < CELLS; cell++) self->share_by[cell][cell] = 1;
}

typedef struct {
    double gas;               /* mol of spare atoms for each unit of lambda and m^3 of brick */
    double slowness, warmth;  /* what the flow's power and the energy multiply */
    double upstream, outflow; /* lambda less 1; the outflow may be NaN */
} stretch;

/* An excess of lambda on its way through the brick. */
typedef struct {
    double excess, by[N];
    double passed; /* share of a change at the inlet that is left */
} gas;

/* One step of implicit Euler, linearised, since a nearly full cell is stiff. */
static void cross_cell(cl_balance_filter *self, int cell, const stretch *in, double fill,
                       gas *flow) {
    const double *x = self->x, share = x[cell];
    const double full = END_WIDTH / (END_WIDTH + 1 - share),
                 empty = END_WIDTH / (END_WIDTH + share);
    const double shapes[4] = {1, share - 0.5, full * full, -empty * empty};
    double rest = 0;
    for (int k = 0; k < 4; k++) rest += x[REST + k] * shapes[k];
    const double rest_slope =
        x[REST + 1] +
        2 / END_WIDTH * (x[REST + 2] * full * full * full + x[REST + 3] * empty * empty * empty);
    const double drive = flow->excess - rest;
    const int rich = drive < 0;
    const double room = fmax(rich ? share : 1 - share, 1e-3), log_room = log(room);
    const double order = exp(x[CL_BALANCE_LOG_UPTAKE_ORDER + rich]);
    const double depth =
        exp(x[CL_BALANCE_LOG_UPTAKE + rich] + x[CL_BALANCE_FLOW_POWER] * in->slowness +
            x[CL_BALANCE_ENERGY] * in->warmth + order * log_room);
    const double passed = exp(-depth), kept = 1 - passed, by_log_depth = drive * passed * depth;
    const double stiffness = fmax(kept * rest_slope, 0.0) + fabs(by_log_depth) * order / room;
    const double damping = 1 / (1 + fill * stiffness);

    double taken_by[N], *share_by = self->share_by[cell];
    for (int k = 0; k < N; k++) taken_by[k] = kept * flow->by[k] - stiffness * share_by[k];
    for (int k = 0; k < 4; k++) taken_by[REST + k] -= kept * shapes[k];
    taken_by[CL_BALANCE_LOG_UPTAKE + rich] += by_log_depth;
    taken_by[CL_BALANCE_LOG_UPTAKE_ORDER + rich] += by_log_depth * order * log_room;
    taken_by[CL_BALANCE_FLOW_POWER] += by_log_depth * in->slowness;
    taken_by[CL_BALANCE_ENERGY] += by_log_depth * in->warmth;
    const double taken = within(drive * kept * damping, -share / fill, (1 - share) / fill);
    taken_by[CAPACITY] += stiffness * fill * taken;
    for (int k = 0; k < N; k++) {
        flow->by[k] -= taken_by[k] * damping;
        share_by[k] += fill * taken_by[k] * damping;
    }
    share_by[CAPACITY] -= fill * taken;
    self->x[cell] += fill * taken;
    flow->excess -= taken;
    flow->passed *= 1 - kept * damping;
}

/* Two stages stand for a sensor's lag and the dead time before it. */
static void sense(cl_balance_filter *self, double dt, gas *flow) {
    static const double PARTS[2] = {0.6, 0.4};
    for (int stage = 0; stage < 2; stage++) {
        const double share = dt / (dt + PARTS[stage] * self->x[LAG]);
        const double lacking = flow->excess - self->sensed[stage];
        double *by = self->sensed_by[stage];
        for (int k = 0; k < N; k++) by[k] += share * (flow->by[k] - by[k]);
        by[LAG] -= lacking * share * share * PARTS[stage] / dt;
        flow->excess = self->sensed[stage] += share * lacking;
        memcpy(flow->by, by, sizeof flow->by);
    }
}

/* Returns the excess that it expects the rear sensor to read. */
static double move(cl_balance_filter *self, const stretch *in, double dt, double range) {
    double *x = self->x;
    const double fill = in->gas * exp(-x[CAPACITY]),
                 inflow = in->upstream * (1 + x[SLOPE]) + x[OFFSET];
    gas flow = {inflow, {0}, 1.0};
    flow.by[OFFSET] = 1;
    flow.by[SLOPE] = in->upstream;
    for (int cell = 0; cell < CELLS; cell++) cross_cell(self, cell, in, CELLS * fill, &flow);
    self->blur += square(MOVED_DOUBT) * fabs(fill * (inflow - flow.excess));
    sense(self, dt, &flow);

    /* A reading at the end of a switching sensor's range is only a bound. */
    const int beyond = fabs(in->outflow) >= range && (flow.excess - in->outflow) * in->outflow > 0;
    if (isnan(in->outflow) || beyond) {
        self->blur += square(fill * in->upstream) * flow.passed * (1 - flow.passed) / dt;
        self->expected += beyond ? in->outflow * dt : 0.0;
        return flow.excess;
    }
    self->expected += flow.excess * dt;
    self->through += square(in->upstream * flow.passed) * dt;
    for (int k = 0; k < N; k++) self->expected_by[k] += flow.by[k] * dt;
    /* What was expected to leave, and did not, is in the brick. */
    const double missed = fill * (flow.excess - in->outflow);
    for (int cell = 0; cell < CELLS && fabs(in->outflow) < range; cell++) {
        x[cell] = within(x[cell] + missed, 0, 1);
        for (int k = 0; k < N; k++) self->share_by[cell][k] += fill * flow.by[k];
        self->share_by[cell][CAPACITY] -= missed;
    }
    return flow.excess;
}

/* Takes the mean reading of the last `seconds`. Returns the deviation of its innovation. */
static double correct(cl_balance_filter *self, double reading, double seconds, double weight,
                      double looseness) {
    const double innovation = reading - self->expected / seconds;
    double gain[N], own = 0;
    for (int i = 0; i < N; i++) {
        gain[i] = 0;
        for (int j = 0; j < N; j++) gain[i] += self->P[i][j] * self->expected_by[j];
        gain[i] /= seconds;
        own += gain[i] * self->expected_by[i] / seconds;
    }
    const double rough = square(READING_DOUBT) +
                         square(THROUGH_DOUBT) * (square(reading) + self->through / seconds) / 2;
    const double noise = rough * looseness;
    const double squared = square(innovation) / (own + noise);
    /* Student's t: the law is only roughly right, and a wild reading counts for less. */
    self->score -= weight * (log(own + noise) + (TAILS + 1) * log1p(squared / TAILS)) / 2;
    const double trust = 1 / (own + CAUTION * noise * fmax((TAILS + squared) / (TAILS + 1), 1.0));
    for (int i = 0; i < N; i++) {
        double change = i < CELLS ? 0.0 : gain[i];
        for (int j = 0; j < N && i < CELLS; j++) change += self->share_by[i][j] * gain[j];
        self->x[i] =
            within(self->x[i] + change * innovation * trust, PRIORS[i].low, PRIORS[i].high);
        for (int stage = 0; stage < 2; stage++)
            self->sensed[stage] += self->sensed_by[stage][i] * gain[i] * innovation * trust;
        for (int j = 0; j < N; j++) self->P[i][j] -= gain[i] * gain[j] * trust;
    }
    return sqrt(own + rough);
}

/* Carries the covariance over the span, and opens the next. */
static void spread(cl_balance_filter *self, double dt, double capacity_noise) {
    double rows[CELLS][N] = {{0}};
    for (int cell = 0; cell < CELLS; cell++)
        for (int i = 0; i < N; i++)
            for (int j = 0; j < N; j++) rows[cell][j] += self->share_by[cell][i] * self->P[i][j];
    const double common = fmin(self->blur + square(SHARE_NOISE) * dt, square(PRIORS[0].doubt));
    for (int cell = 0; cell < CELLS; cell++) {
        for (int k = CELLS; k < N; k++) self->P[cell][k] = self->P[k][cell] = rows[cell][k];
        for (int other = 0; other <= cell; other++) {
            double sum = common + square(CELL_NOISE) * dt * ((cell == other) - 1.0 / CELLS);
            for (int k = 0; k < N; k++) sum += rows[cell][k] * self->share_by[other][k];
            self->P[cell][other] = self->P[other][cell] = sum;
        }
    }
    for (int k = 0; k < N; k++) {
        const prior usual = PRIORS[k];
        self->P[k][k] += square(k == CAPACITY ? capacity_noise : usual.wander) * dt;
        /* No state becomes less certain than it was at the start. */
        if (self->P[k][k] <= square(usual.doubt)) continue;
        const double shrink = usual.doubt / sqrt(self->P[k][k]);
        for (int i = 0; i < N; i++) self->P[k][i] *= shrink, self->P[i][k] *= shrink;
    }
    open_span(self);
}

static void report(cl_oxygen_balance *self) {
    const cl_balance_filter *filters = self->filters;
    for (int k = 0; k < self->count; k++)
        if (filters[k].score > filters[self->leader].score) self->leader = k;
    const double best = filters[self->leader].score;
    double total = 0, used = 0, mean[2] = {0, 0}, squares[2] = {0, 0};
    for (cl_balance_filter *each = self->filters; each < filters + self->count; each++) {
        each->score -= best;
        const double weight = exp(each->score);
        total += weight;
        double share = 0, variance = 0;
        for (int cell = 0; cell < CELLS; cell++) {
            share += each->x[cell] / CELLS;
            for (int k = 0; k < CELLS; k++) variance += each->P[cell][k] / (CELLS * CELLS);
        }
        if (self->tracked <= WARM_UP) each->emptiest = each->fullest = share;
        each->emptiest = fmin(each->emptiest, share);
        each->fullest = fmax(each->fullest, share);
        used += weight * (each->fullest - each->emptiest);
        mean[0] += weight * share;
        mean[1] += weight * each->x[CAPACITY];
        squares[0] += weight * (square(share) + variance);
        squares[1] += weight * (square(each->x[CAPACITY]) + each->P[CAPACITY][CAPACITY]);
    }
    self->unused = 1 - used / total;
    self->share = mean[0] / total;
    self->capacity = exp(mean[1] / total);
    self->share_deviation = sqrt(fmax(squares[0] / total - square(self->share), 0.0));
    self->log_deviation = sqrt(fmax(squares[1] / total - square(log(self->capacity)), 0.0));
}

static void close_span(cl_oxygen_balance *self) {
    const double seconds = self->seen_seconds, reading = self->seen / fmax(seconds, 1e-9);
    const int complete = seconds > 0.5 * CORRECT_EVERY;
    const double looseness = within(2 * self->looseness, 0.12, 1.0);
    self->tracked += seconds;
    for (int k = 0; k < self->count; k++) {
        cl_balance_filter *filter = &self->filters[k];
        if (complete) {
            if (k == self->leader) self->error = reading - filter->expected / seconds;
            filter->score *= 1 - seconds / MEMORY;
            const double weight = self->tracked > WARM_UP ? seconds / LASTING : 0.0;
            const double deviation = correct(filter, reading, seconds, weight, looseness);
            if (k == self->leader) self->error_deviation = deviation;
        }
        /* Left free, a lag that is known to be small would stand in for a wrong law. */
        if (self->count == QUICK_FILTERS) filter->x[LAG] = fmin(filter->x[LAG], ALIGNED_DOUBT);
        spread(filter, self->span, self->capacity_noise);
    }
    self->error_seconds = complete ? seconds : 0.0;
    if (complete) {
        const double squared = fmin(square(self->error / self->error_deviation), 9.0);
        self->looseness += (squared - self->looseness) * seconds / fmin(self->tracked + 30, 100.0);
    }
    self->span = self->seen = self->seen_seconds = 0;
    report(self);
}

static void advance(cl_oxygen_balance *self, double dt, double gas, double temperature,
                    double upstream, double downstream) {
    const double usual_flow = USUAL_FLOW * self->volume / USUAL_VOLUME;
    const int cold = temperature < self->lowest_temperature;
    const int seen = !cold && downstream > 0.6 && downstream < CUT_LAMBDA;
    const stretch in = {SPARE_ATOMS * gas / self->volume, log(usual_flow * dt / gas),
                        1 - 800 / temperature, upstream - 1, seen ? downstream - 1 : NAN};
    for (int k = 0; k < self->count; k++) {
        const double expected =
            move(&self->filters[k], &in, dt, self->downstream_range * (1 - 1e-6));
        if (k == self->leader) self->expected = 1 + expected;
        if (cold) self->filters[k].blur += square(BLIND_NOISE) * dt;
    }
    self->span += dt;
    self->seen += seen ? in.outflow * dt : 0.0;
    self->seen_seconds += seen ? dt : 0.0;
    if (self->span >= CORRECT_EVERY) close_span(self);
}

/* Plain air fills the brick, unless the cut-off is very short. */
static void fill_up(cl_oxygen_balance *self, double gas) {
    for (int k = 0; k < self->count; k++) {
        cl_balance_filter *filter = &self->filters[k];
        const double offered = SPARE_ATOMS * gas / self->volume * exp(-filter->x[CAPACITY]);
        const double left = exp(-offered);
        for (int cell = 0; cell < CELLS; cell++) {
            filter->x[cell] = 1 - (1 - filter->x[cell]) * left;
            filter->share_by[cell][cell] *= left;
        }
        memset(filter->sensed, 0, sizeof filter->sensed);
        memset(filter->sensed_by, 0, sizeof filter->sensed_by);
        filter->blur = square(FULL_DOUBT + 1 - filter->x[CELLS - 1]);
    }
}

/* As in cl_catalyst.c, the time in which the front sensor recovers is made up afterwards. */
static void ride_out_cut(cl_oxygen_balance *self, double dt, double flow, double temperature,
                         double upstream) {
    if (self->cut_peak == 0) close_span(self);
    self->expected = NAN;
    if (upstream > CUT_LAMBDA && upstream >= 0.9 * self->cut_peak) {
        self->cut_peak = fmax(self->cut_peak, fmin(upstream, 10.0));
        self->since_cut = self->cut_gas = 0;
        fill_up(self, flow * dt * (fmin(upstream, 10.0) - 1));
        if (self->share < 0.999) report(self);
        return;
    }
    self->since_cut += dt;
    self->cut_gas += flow * dt;
    if (self->since_cut < RECOVERY || upstream > CUT_LAMBDA) return;
    for (int part = 0; part < 5; part++)
        advance(self, self->since_cut / 5, self->cut_gas / 5, temperature, upstream, NAN);
    for (int k = 0; k < self->count; k++)
        self->filters[k].blur += square(0.1 * (1 - self->filters[k].x[0]));
    self->cut_peak = 0;
}

cl_status cl_oxygen_balance_start(cl_oxygen_balance *self, double guess, double doubt) {
    if (!(guess > 0 && doubt > 0 && isfinite(guess + doubt))) return CL_BAD_ARGUMENT;
    const size_t settings = offsetof(cl_oxygen_balance, share);
    memset((char *)self + settings, 0, sizeof *self - settings);
    for (int number = 0; number < CL_BALANCE_FILTERS; number++) {
        cl_balance_filter *filter = &self->filters[number];
        for (int k = 0; k < N; k++) {
            filter->x[k] = PRIORS[k].first;
            filter->P[k][k] = square(PRIORS[k].doubt);
        }
        const double own = filter->P[CAPACITY][CAPACITY], both = own + doubt * doubt;
        const int slow = number >= QUICK_FILTERS,
                  place = slow ? 2 * (number - QUICK_FILTERS) : number;
        const double start = log(guess / 10) + place * SPACING, off = log(guess) - start;
        filter->x[LAG] = slow * SLOW_LAG;
        filter->x[CAPACITY] = start;
        open_span(filter);
        filter->score = -off * off / (2 * both) - slow;
    }
    self->count = CL_BALANCE_FILTERS;
    self->expected = NAN;
    self->looseness = 0.5;
    report(self);
    return CL_OK;
}

void cl_oxygen_balance_align(cl_oxygen_balance *self) {
    for (int k = QUICK_FILTERS; k < self->count; k++) {
        cl_balance_filter *twin = &self->filters[2 * (k - QUICK_FILTERS)];
        if (self->filters[k].score > twin->score) *twin = self->filters[k];
    }
    self->count = QUICK_FILTERS;
    self->leader = 0;
    for (cl_balance_filter *each = self->filters; each < self->filters + self->count; each++) {
        for (int k = 0; k < N; k++) each->P[LAG][k] = each->P[k][LAG] = 0;
        each->x[LAG] = 0;
        each->P[LAG][LAG] = square(ALIGNED_DOUBT);
    }
    report(self);
}

void cl_oxygen_balance_step(cl_oxygen_balance *self, double dt, double flow, double temperature,
                            double upstream, double downstream) {
    double *sums = self->sums;
    const int gap = !(dt >= 0 && dt <= LONGEST_STEP);
    const int usable = flow >= LEAST_FLOW && flow < 100 && temperature > 200 &&
                       temperature < 1600 && upstream > 0.6 && self->volume > 0;
    self->error_seconds = 0;
    if (gap || !usable) {
        for (int k = 0; k < self->count; k++)
            self->filters[k].blur += gap ? 1.0 : square(BLIND_NOISE) * dt;
        self->expected = NAN;
        self->cut_peak = 0;
        close_span(self);
    } else if (upstream > CUT_LAMBDA || self->cut_peak > 0) {
        ride_out_cut(self, dt, flow, temperature, upstream);
    } else {
        const double inputs[5] = {1, flow, temperature, upstream, downstream};
        for (int k = 0; k < 5; k++) sums[k] += inputs[k] * dt;
        if (sums[0] < MOVE_EVERY) return;
        advance(self, sums[0], sums[1], sums[2] / sums[0], sums[3] / sums[0], sums[4] / sums[0]);
    }
    memset(self->sums, 0, sizeof self->sums);
}
