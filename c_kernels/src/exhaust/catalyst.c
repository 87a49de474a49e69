#include "catalyst_filter.h"

#define LONGEST_STEP 0.5
#define LEAST_FLOW 2e-4
#define CUT_LAMBDA 1.25
#define RECOVERY 0.5        /* s in which a lagging sensor comes back from plain air */
#define HEAT_CAPACITY 400.0 /* of a cubic metre of brick, in kg of gas */
#define LOST 12.0           /* log likelihood behind the leader */
#define OUTSIDER 9.0
#define DRAGGED 3.0           /* standard deviations */
#define AGREED 0.04           /* difference of log capacity */
#define SHORTEST_CONTEST 30.0 /* s */
#define TOO_SURPRISED 1.5
#define SHARE_DOUBT 0.04 /* by which three cells misjudge the mean share of a real brick */

/* Adds filters around the leader's capacity. They keep its shares, and nothing else. */
static void start_rivals(cl_catalyst *self) {
    static const double DOUBLINGS[CL_CATALYST_RIVALS] = {0, -1, 1, -2, 2, -3};
    for (size_t rival = 1; rival < CL_CATALYST_RIVALS; rival++) {
        cl_catalyst_filter *filter = &self->filters[rival];
        *filter = self->filters[0];
        for (size_t k = 0; k < N; k++) forget(filter, k, k <= CAPACITY ? filter->x[k] : 0.0);
        filter->x[CAPACITY] += DOUBLINGS[rival] * log(2.0);
        filter->score = -DOUBLINGS[rival] * DOUBLINGS[rival] / 2;
    }
    self->count = CL_CATALYST_RIVALS;
    self->contest = self->leeway = 0;
}

static void drop_anchor(cl_catalyst *self) {
    self->anchor = self->filters[0].x[CAPACITY];
    self->leeway = DRAGGED * sqrt(self->filters[0].P[CAPACITY * (N + 1)] + AGREED * AGREED);
}

cl_status cl_catalyst_start(cl_catalyst *self, double capacity) {
    if (!(capacity > 0 && isfinite(capacity))) return CL_BAD_ARGUMENT;
    if (cl_filter_work_size(N, 1) > sizeof self->work / sizeof *self->work) return CL_FULL;
    const cl_catalyst_settings settings = self->settings;
    memset(self, 0, sizeof *self);
    self->settings = settings;
    for (size_t k = 0; k < N; k++)
        forget(self->filters, k, k < CELLS ? 0.5 : k == CAPACITY ? log(capacity) : 0.0);
    start_rivals(self);
    return CL_OK;
}

void cl_catalyst_resume(cl_catalyst *self, const double *states, const double *covariance) {
    const size_t kept = N - CELLS;
    memcpy(self->filters[0].x + CELLS, states, kept * sizeof *states);
    for (size_t k = 0; k < kept; k++)
        memcpy(self->filters[0].P + (CELLS + k) * N + CELLS, covariance + k * kept,
               kept * sizeof *covariance);
    start_rivals(self);
    for (size_t rival = 1; rival < self->count; rival++) self->filters[rival].score = -OUTSIDER;
    drop_anchor(self);
}

static void hold_contest(cl_catalyst *self, double dt) {
    cl_catalyst_filter *filters = self->filters;
    self->contest += dt;
    for (size_t rival = 1; rival < self->count; rival++)
        if (filters[rival].score > filters[0].score) {
            const cl_catalyst_filter former = filters[0];
            filters[0] = filters[rival];
            filters[rival] = former;
        }
    for (size_t rival = self->count; rival-- > 1;) {
        filters[rival].score -= filters[0].score;
        const double apart = filters[rival].x[CAPACITY] - filters[0].x[CAPACITY];
        const int agrees = self->contest > SHORTEST_CONTEST &&
                           apart * apart < AGREED * AGREED + filters[0].P[CAPACITY * (N + 1)];
        if (agrees || filters[rival].score < -LOST) filters[rival] = filters[--self->count];
    }
    filters[0].score = 0;
    if (filters[0].surprise > TOO_SURPRISED && self->contest > SHORTEST_CONTEST) {
        start_rivals(self);
    } else if (self->leeway > 0 && fabs(filters[0].x[CAPACITY] - self->anchor) > self->leeway) {
        for (size_t k = CAPACITY; k < N; k++)
            forget(filters, k, k == CAPACITY ? filters[0].x[k] : 0.0);
        start_rivals(self);
    } else if (self->leeway == 0 && self->count == 1) {
        drop_anchor(self);
    }
}

/* After a cut-off the front sensor still reads lean while the engine already runs rich. So the
 * model waits until the sensor has recovered, and then makes up the time at the new reading.
 * Returns how far to advance now. */
static double ride_out_cut(cl_catalyst *self, double dt, double upstream) {
    if (upstream > CUT_LAMBDA && upstream >= 0.9 * self->cut_peak) {
        self->cut_peak = fmax(self->cut_peak, upstream);
        self->since_cut = 0;
        return dt;
    }
    self->since_cut += dt;
    if (self->since_cut < RECOVERY) return 0;
    self->cut_peak = 0;
    return self->since_cut;
}

/* Plain air cools the brick from its front, where the thermocouple does not see it. What burns
 * there afterwards warms it again twice as fast. */
static void follow_chill(cl_catalyst *self, double gas, int cut) {
    const double swept = (cut ? 1 : 2) * gas / (HEAT_CAPACITY * self->settings.brick.volume);
    self->chilled += (cut - self->chilled) * swept / (1 + swept);
}

/* A factor on the shares' noise. An error in the oxygen that flows in is a larger share of a small
 * store. A cold front keeps its oxygen, and would pass for lost capacity; the more so in an aged
 * brick, whose reactions are slower. */
static double roughness(const cl_catalyst *self) {
    const double aged = self->settings.brick.capacity / fmax(self->results[2], 1e-9);
    const double smallness = fmin(fmax(0.5 * aged, 0.5), 1.3);
    return smallness * (1 + self->chilled * fmin(fmax(3 * aged * aged * aged, 3.0), 9.0));
}

static void advance(cl_catalyst *self, cl_catalyst_filter *filter, cl_catalyst_condition condition,
                    double dt, double span, const cl_storage_inlet *inlet, double downstream) {
    const cl_catalyst_settings *settings = &self->settings;
    const int modelled = condition != CL_CATALYST_NO_FLOW && condition != CL_CATALYST_BAD_INPUT;
    const int cut = condition == CL_CATALYST_FUEL_CUT;
    double h[N], before[CELLS];
    memcpy(before, filter->x, sizeof before);
    filter->expected = NAN;
    if (modelled && (span > 0 || !cut))
        filter->expected = predict(filter, settings, span, *inlet, h, self->work);
    const int cold = inlet->temperature < settings->lowest_temperature;
    add_noise(filter, settings, dt, !modelled || cold, roughness(self));
    if (cut) filter->expected = NAN;
    for (size_t cell = 0; cut && self->cut_peak == 0 && cell < CELLS; cell++) {
        /* The time made up is a guess, and the lag also hid part of a short cut-off. */
        const double doubt = 0.3 * fabs(filter->x[cell] - before[cell]) + (1 - before[cell]) / 2;
        add_variance(filter, cell, doubt * doubt);
    }
    if (condition == CL_CATALYST_TRACKING && isfinite(filter->expected))
        correct(filter, settings, dt, downstream, h, self->work);
}

static double mean_share(const cl_catalyst_filter *filter) {
    return (filter->x[0] + filter->x[1] + filter->x[2]) / CELLS;
}

/* The leader's estimate. Its deviations also cover the rivals, by their likelihood. */
static void report(cl_catalyst *self, cl_catalyst_condition condition) {
    const cl_catalyst_settings *settings = &self->settings;
    const cl_catalyst_filter *leader = self->filters;
    double share_variance = 0, capacity_variance = 0, total = 0;
    for (const cl_catalyst_filter *each = leader; each < leader + self->count; each++) {
        const double weight = each == leader ? 1.0 : exp(each->score);
        const double share_off = mean_share(each) - mean_share(leader);
        const double capacity_off = each->x[CAPACITY] - leader->x[CAPACITY];
        double own = 0;
        for (size_t k = 0; k < CELLS * CELLS; k++) own += each->P[k / CELLS * N + k % CELLS];
        share_variance += weight * (own / (CELLS * CELLS) + share_off * share_off);
        capacity_variance += weight * (each->P[CAPACITY * (N + 1)] + capacity_off * capacity_off);
        total += weight;
    }
    const double doubt = settings->model_doubt * settings->model_doubt;
    const double widening = fmax(1.0, leader->surprise);
    const double capacity = exp(leader->x[CAPACITY]);
    const double relative = sqrt((capacity_variance / total + doubt) * widening);
    /* While filters compete, the leader may be on a false trail that its deviation does not show.
     */
    const double margin = exp((self->count > 1 ? 4 : 2) * relative);
    const double left = capacity / settings->brick.capacity;
    int best = 1, worst = 1;
    for (size_t k = 0; k < 2; k++) {
        best += left * margin < settings->class_limits[k];
        worst += left / margin < settings->class_limits[k];
    }
    self->results[0] = mean_share(leader);
    self->results[1] = sqrt((share_variance / total + SHARE_DOUBT * SHARE_DOUBT) * widening);
    self->results[2] = capacity;
    self->results[3] = capacity * relative;
    self->results[4] = leader->expected;
    self->results[5] = best == worst ? best : 0;
    self->results[6] = condition;
}

static cl_catalyst_condition judge(const cl_catalyst *self, const cl_storage_inlet *inlet,
                                   double downstream) {
    if (!(fabs(inlet->flow) < 100 && inlet->temperature > 200 && inlet->temperature < 1600))
        return CL_CATALYST_BAD_INPUT;
    if (inlet->flow < LEAST_FLOW) return CL_CATALYST_NO_FLOW;
    if (!(inlet->lambda > 0.6)) return CL_CATALYST_BAD_INPUT;
    if (inlet->lambda > CUT_LAMBDA || self->cut_peak > 0) return CL_CATALYST_FUEL_CUT;
    if (inlet->temperature < self->settings.lowest_temperature) return CL_CATALYST_COLD;
    return downstream > 0.6 && downstream < CUT_LAMBDA ? CL_CATALYST_TRACKING
                                                       : CL_CATALYST_NO_REAR_SENSOR;
}

cl_catalyst_condition cl_catalyst_step(cl_catalyst *self, double dt, double flow,
                                       double temperature, double upstream, double downstream) {
    const cl_storage_inlet inlet = {flow, temperature, upstream > 10 ? 10 : upstream};
    if (!(dt >= 0 && dt <= LONGEST_STEP)) {
        for (size_t k = 0; k < self->count; k++) {
            for (size_t cell = 0; cell < CELLS; cell++) forget(&self->filters[k], cell, 0.5);
            add_noise(&self->filters[k], &self->settings, dt > 0 ? fmin(dt, 1e3) : 0.0, 1, 1);
        }
        self->cut_peak = dt = 0;
    }
    const cl_catalyst_condition condition = judge(self, &inlet, downstream);
    const double span =
        condition == CL_CATALYST_FUEL_CUT ? ride_out_cut(self, dt, inlet.lambda) : dt;
    if (condition != CL_CATALYST_BAD_INPUT && flow > 0)
        follow_chill(self, flow * dt, condition == CL_CATALYST_FUEL_CUT);
    for (size_t k = 0; k < self->count; k++)
        advance(self, &self->filters[k], condition, dt, span, &inlet, downstream);
    if (condition == CL_CATALYST_TRACKING) hold_contest(self, dt);
    self->seconds[condition] += dt;
    report(self, condition);
    return condition;
}
