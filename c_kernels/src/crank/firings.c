#include "firings_parts.h"

#define FIRST_NOISE (0.15 * BAR)
#define USUAL_PATTERN (1.0 * BAR)
#define FIRINGS_TO_LEARN_NOISE 6.0
#define LONGEST_WAIT 8 /* cycles without calm, after which the deviations move anyway */

static uint8_t *verdict_ago(cl_firings *self, int age) {
    return &self->verdict[(self->count - age) % CL_FIRINGS_KEPT];
}

void cl_firings_reset(cl_firings *self) {
    for (int slot = 0; slot < self->cylinders; slot++) {
        self->deviation[slot] = self->misfire[slot] = NAN;
        self->mean[slot] = self->cycles[slot] = 0.0;
        self->surprises[slot] = 0;
    }
    self->uncertainty = NAN;
    self->count = self->filled = self->calm = self->waited = 0;
    self->in_phase = self->in_quadrature = self->load = self->last_drop = self->upset =
        self->noise_count = 0.0;
    self->noise = FIRST_NOISE;
    self->changes++;
}

/* How far the firing of this age is below those around it. `habit` is 1 to allow for each
 * cylinder's usual deviation, or 0. The second firing after it stands in for a first that failed.
 */
static double drop_of(cl_firings *self, int slot, int age, double habit) {
    double level[5];
    for (int other = 0; other <= age + 2; other++)
        level[other] = work_ago(self, other) - habit * self->mean[slot_ago(self, slot, other)];
    double before = level[age + 1 + (*verdict_ago(self, age + 1) == FAILED)];
    double after = level[age - 1];
    if (age == 2 && before - after > 0.5 * (before - level[age])) after = greater(after, level[0]);
    /* After a misfire the work comes back at once; after a change of load it creeps. With few
     * cylinders, the load has time to answer a misfire. */
    double drop = lesser(before, after) - level[age];
    return drop > 1.5 * fabs(before - after) || self->cylinders < 3 ? drop : 0.0;
}

static void judge(cl_firings *self, int slot, int age) {
    /* A misfire costs the whole IMEP. That is only roughly known, so it counts only up to a bound.
     */
    double sudden = greater(greater(self->least_drop, 6.0 * self->noise),
                            greater(lesser(0.4 * self->load, 3.0 * BAR), 0.45 * self->last_drop));
    sudden = greater(sudden, self->upset);
    double lasting =
        greater(greater(sudden, 1.5 * self->least_drop), lesser(0.55 * self->load, 4.0 * BAR));
    double drop = drop_of(self, slot, age, 0.0), unusual = drop_of(self, slot, age, 1.0);
    double bias = self->tooth_bias * self->tooth_error * self->speed_squared;
    int failed = (unusual > sudden && drop > 0.5 * sudden) || drop > lasting + 5.0 * bias;
    if (age == 1 && !failed && work_ago(self, 2) - work_ago(self, 1) > 0.5 * sudden) return;
    *verdict_ago(self, age) = failed ? FAILED : FIRED;
    if (self->noise_count < FIRINGS_TO_LEARN_NOISE) return;
    slot = slot_ago(self, slot, age);
    self->misfire[slot] = failed;
    self->misfires[slot] += (uint32_t)failed;
    self->judged++;
    if (failed) self->last_drop = greater(self->last_drop, drop);
}

/* From the change of two neighbours over one cycle, which has no imbalance and no ramp in it. */
static void learn_noise(cl_firings *self) {
    int n = self->cylinders, ages[4] = {2, 3, n + 2, n + 3};
    for (int each = 0; each < 4 && self->noise_count >= FIRINGS_TO_LEARN_NOISE; each++)
        if (*verdict_ago(self, ages[each]) == FAILED && self->calm < n + 4) return;
    double change =
        work_ago(self, 2) - work_ago(self, 3) - work_ago(self, n + 2) + work_ago(self, n + 3);
    self->noise_count = lesser(self->noise_count + 1.0, 60.0);
    double seen = lesser(0.63 * fabs(change), 3.0 * self->noise + 0.01 * BAR);
    self->noise += (seen - self->noise) / (self->noise_count + 2.0);
}

static void publish(cl_firings *self) {
    double fewest = HUGE_VAL;
    for (int slot = 0; slot < self->cylinders; slot++) fewest = lesser(fewest, self->cycles[slot]);
    if (fewest < 2.0 && isnan(self->uncertainty)) return;
    double variance = self->noise * self->noise / fewest;
    for (int slot = 0; slot < self->cylinders; slot++) self->deviation[slot] = 0.0;
    for (int each = 0; each < self->cylinders - 1; each++) {
        double size = 0.0,
               bias = self->pattern_bias[each] * self->tooth_error * self->speed_squared;
        double trust =
            USUAL_PATTERN * USUAL_PATTERN / (USUAL_PATTERN * USUAL_PATTERN + bias * bias);
        for (int slot = 0; slot < self->cylinders; slot++)
            size += self->unmix[each][slot] * self->mean[slot];
        for (int slot = 0; slot < self->cylinders; slot++)
            self->deviation[slot] += trust * size * self->pattern[each][slot];
        variance += trust * bias * bias / self->cylinders;
    }
    self->uncertainty = sqrt(variance);
}

/* Sets the firing of half a cycle ago against the cycle around it. */
static void average(cl_firings *self, int slot) {
    int n = self->cylinders, half = n / 2;
    int steady =
        fabs(work_ago(self, 0) - work_ago(self, n)) < greater(7.0 * self->noise, 0.3 * BAR);
    self->calm = steady ? self->calm + (self->calm < CL_FIRINGS_KEPT) : 0;
    self->waited = self->calm > n ? 0 : self->waited + (self->waited < LONGEST_WAIT * n);
    if (self->calm <= n && self->waited < LONGEST_WAIT * n) return;
    double sum = n % 2 ? 0.0 : -0.5 * (work_ago(self, 0) + work_ago(self, n));
    for (int age = 0; age <= 2 * half; age++) sum += work_ago(self, age);
    slot = slot_ago(self, slot, half);
    double news = work_ago(self, half) - sum / n - self->mean[slot];
    /* Two surprises in a row are a real change, which makes the past worthless. */
    int surprised = self->calm > n && fabs(news) > greater(4.0 * self->noise, 0.1 * BAR);
    self->surprises[slot] = surprised ? self->surprises[slot] + 1 : 0;
    if (self->surprises[slot] == 2) {
        for (int other = 0; other < n; other++) {
            self->cycles[other] = lesser(self->cycles[other], 0.5);
            self->surprises[other] = 0;
        }
    }
    self->cycles[slot] = lesser(self->cycles[slot] + 1.0, self->average_cycles);
    self->mean[slot] += news / self->cycles[slot];
    publish(self);
}

static void add_firing(cl_firings *self, int slot, double speed) {
    const double *energy = self->energy + self->newest + 1;
    double work = 0.0;
    for (int tap = 0; tap < self->taps; tap++) work += self->weights[slot][tap] * energy[tap];
    self->work[++self->count % CL_FIRINGS_KEPT] = work;
    self->slot = slot;
    *verdict_ago(self, 0) = self->count < 3 ? FIRED : OPEN;
    self->speed_squared +=
        (speed * speed - self->speed_squared) / lesser((double)self->count, 16.0);
    self->last_drop *= 1.0 - 0.3 / self->cylinders;
    self->recent_demand += (self->demand - self->recent_demand) / lesser((double)self->count, 8.0);
    self->upset = greater(0.85 * self->upset, 1.5 * fabs(self->demand - self->recent_demand));
    if (self->count > 4 && *verdict_ago(self, 2) == OPEN) judge(self, slot, 2);
    if (self->count > 3) judge(self, slot, 1);
    if (self->count > self->cylinders + 3) learn_noise(self);
    if (self->count > self->cylinders) average(self, slot);
    self->changes++;
}

void cl_firings_add(cl_firings *self, int place, double energy, double speed) {
    double gained = self->filled ? energy - self->energy[self->newest] : 0.0;
    self->in_phase += gained * self->cosine[place];
    self->in_quadrature += gained * self->sine[place];
    if (place == CL_PLACES - 1) {
        self->load =
            self->load_scale * hypot(self->in_phase, self->in_quadrature) + self->load_offset;
        self->in_phase = self->in_quadrature = 0.0;
    }
    /* Each energy is kept twice, so that the window is always in one piece. */
    self->newest = self->newest + 1 < self->taps ? self->newest + 1 : 0;
    self->energy[self->newest] = self->energy[self->newest + self->taps] = energy;
    self->filled += self->filled < self->taps;
    if (self->due[place] && self->filled == self->taps)
        add_firing(self, self->due[place] - 1, speed);
}
