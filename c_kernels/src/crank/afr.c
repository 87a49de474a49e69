#include "cl_afr.h"

#include <math.h>
#include <string.h>

#define GAS_CONSTANT 287.0
#define PIPE_PRESSURE 1.05e5
#define TURBINE_COOLING 0.16 /* the temperature falls as the pressure, to this power */
#define LONGEST_DELAY 4.0    /* cycles */

#define WARM_QUARTERS 8   /* before the observer is believed */
#define READY_QUARTERS 12 /* before there are results */
#define SCATTER 0.015     /* of one injection, and the model's own error */
#define USUAL_SPREAD 0.07 /* of injectors */
#define CHANGED 8.0       /* times the usual power of the news in a harmonic */
#define SUSPECT 2.5       /* the same, after the level has moved, as it does with one injector */
#define WARY_QUARTERS 10
#define ONE_INJECTOR 0.05 /* a change of the level that is no step of load */
#define LEAK 0.5          /* of a change of the level into the deviations */
#define LOST 2.0          /* a deviation from which the Kalman filter may not come back */
#define CALMING 0.75      /* of that leak in a quarter of a cycle */

static double square(double value) {
    return value * value;
}

static double power(cl_afr_phasor value) {
    return value.re * value.re + value.im * value.im;
}

static double mean_of_four(const double *values) {
    return 0.25 * (values[0] + values[1] + values[2] + values[3]);
}

static void forget(cl_afr *self) {
    self->samples = self->quarters = 0;
    for (int slot = 0; slot < CL_AFR_CYLINDERS; slot++) self->equivalence_ratio[slot] = NAN;
    self->uncertainty = self->delay = NAN;
    self->changes++;
}

static double mean_rise(const cl_afr *self) {
    return fmax(mean_of_four(self->recent_level) - self->path.intake_burned_fraction, 0.0);
}

/* Works out the path for the next quarter of a cycle. Returns whether it makes sense. */
static int plan(cl_afr *self) {
    cl_afr_path *path = &self->path;
    double step = 1.0 / mean_of_four(self->recent_speed); /* 6 degrees, in seconds */
    double temperature = self->exhaust_temperature;
    if (isnan(temperature))
        temperature = self->intake_temperature + self->heating * mean_rise(self);
    double mass = self->exhaust_pressure * self->manifold_volume / (GAS_CONSTANT * temperature);
    double cooled = temperature * pow(PIPE_PRESSURE / self->exhaust_pressure, TURBINE_COOLING);
    double with_fuel = 1.0 + mean_rise(self) / self->stoichiometric_ratio;
    double volume_flow = self->turbine_flow * with_fuel * GAS_CONSTANT * cooled / PIPE_PRESSURE;
    double transit = self->pipe_volume / volume_flow;
    self->delay = self->dead_time + transit;
    self->smear = self->dispersion * transit / step;
    path->mixing = step * self->aspirated_flow * with_fuel / mass;
    path->first_lag = fmax(self->first_lag / step, 0.5);
    path->second_lag = fmax(self->second_lag / step, 0.5);
    path->noise = (square(self->sensor_noise) + 1e-10) * fmax(self->sensor_period / step, 1.0);

    /* The intake's gas is as old as the level by the time that it shows there. */
    double late = self->delay / step, age = 1.3 * CL_AFR_PLACES + late;
    path->intake_burned_fraction +=
        (self->intake_burned_fraction - path->intake_burned_fraction) * CL_AFR_QUARTER / age;
    if (!(late >= 0.0 && late < LONGEST_DELAY * CL_AFR_PLACES && path->mixing > 1e-4 &&
          path->mixing < 0.5 && volume_flow > 0.0 && isfinite(volume_flow) &&
          path->intake_burned_fraction < 0.95))
        return 0;
    /* A pulse acts in the middle of its step, and the Kalman filter's lags run a sample ahead. */
    double place = self->place - late - (self->use_kalman ? 1.5 : 0.5);
    path->place = fmod(place + (LONGEST_DELAY + 1.0) * CL_AFR_PLACES, CL_AFR_PLACES);
    return 1;
}

static int begin(cl_afr *self, double speed, int place, double reading) {
    for (int quarter = 0; quarter < 4; quarter++) {
        self->recent_speed[quarter] = speed;
        self->recent_level[quarter] = reading;
        self->recent_fuel[quarter] = self->fuel;
    }
    self->quarters = self->suspicion = 0;
    self->place = place;
    self->speed_sum = self->unrest = 0.0;
    self->innovation_variance = square(self->sensor_noise) + 1e-10;
    self->path.intake_burned_fraction = self->intake_burned_fraction;
    memset(&self->sums, 0, sizeof self->sums);
    memset(self->average, 0, sizeof self->average);
    memset(self->weight, 0, sizeof self->weight);
    cl_afr_nonlinear_reset(&self->nonlinear, reading);
    if (self->use_kalman) cl_afr_kalman_reset(&self->kalman, reading);
    return plan(self);
}

static double frequency_of(int k) {
    return (k + 1) * (6.283185307179586 / CL_AFR_PLACES);
}

/* The pipe weakens a harmonic by the root of this. The observers know nothing of it. */
static double pipe_loss(const cl_afr *self, int k) {
    return 1.0 + square(frequency_of(k) * self->smear);
}

/* The variance of a harmonic of the deviations, as one cycle of readings gives it. */
static double cycle_variance(const cl_afr *self, int k, double rise) {
    const cl_afr_path *path = &self->path;
    double frequency = frequency_of(k);
    double loss = pipe_loss(self, k) * (1.0 + square(frequency / path->mixing)) *
                  (1.0 + square(frequency * path->first_lag)) *
                  (1.0 + square(frequency * path->second_lag));
    double louder = self->innovation_variance / (square(self->sensor_noise) + 1e-10);
    double noise = path->noise * fmax(louder, 1.0) / CL_AFR_PLACES;
    return noise * loss / (self->pulse_power[k] * rise * rise) + square(SCATTER) / path->cylinders;
}

static void take_in(cl_afr *self, double rise) {
    const int cylinders = self->path.cylinders;
    cl_afr_phasor news[CL_AFR_HARMONICS];
    double variance[CL_AFR_HARMONICS], surprise = 0.0;
    for (int k = 0; k < cylinders / 2; k++) {
        double scale = sqrt(pipe_loss(self, k)) / (CL_AFR_QUARTER * cylinders);
        news[k].re = -self->average[k].re;
        news[k].im = -self->average[k].im;
        for (int slot = 0; slot < cylinders; slot++) {
            cl_afr_phasor root = self->root[slot * (k + 1) % cylinders];
            double deviation = self->sums.deviation[slot] * scale;
            news[k].re += deviation * root.re;
            news[k].im -= deviation * root.im;
        }
        double steady = cycle_variance(self, k, rise), leak = square(LEAK * self->unrest * (k + 1));
        variance[k] = steady + leak;
        self->heard_harmonics[k].re += news[k].re + self->average[k].re;
        self->heard_harmonics[k].im += news[k].im + self->average[k].im;
        self->heard_variances[k] += variance[k];
        if (self->weight[k] == 0.0) self->jitter[k] = steady;
        /* A real harmonic has the longer tails. */
        double degrees = 2 * (k + 1) == cylinders ? 0.6 : 1.0;
        surprise = fmax(surprise, degrees * power(news[k]) / (self->jitter[k] + leak));
        self->jitter[k] += 0.02 * (fmin(power(news[k]), 4.0 * self->jitter[k]) - self->jitter[k]);
        self->jitter[k] = fmax(self->jitter[k], 0.2 * steady);
    }
    self->heard++;
    for (int k = 0; k < cylinders / 2; k++) {
        double fresh = 0.25 / variance[k], kept = 1.0 - 0.25 / self->average_cycles;
        self->weight[k] = self->weight[k] * kept + fresh;
        if (surprise > (self->suspicion ? SUSPECT : CHANGED))
            self->weight[k] = fmin(self->weight[k], 2.0 * fresh);
        self->average[k].re += news[k].re * fresh / self->weight[k];
        self->average[k].im += news[k].im * fresh / self->weight[k];
    }
}

static void publish(cl_afr *self) {
    const int cylinders = self->path.cylinders;
    double deviation[CL_AFR_CYLINDERS] = {0.0}, variance = 0.0;
    for (int k = 0; k < cylinders / 2; k++) {
        /* A harmonic that the sensor hardly sees is drawn towards zero. The first is seen best,
         * and tells how large the others may be; so does one that stands clear of its noise. */
        double prior = square(USUAL_SPREAD) / cylinders + 4.0 * power(self->average[0]);
        double clear = power(self->average[k]) - 2.0 / self->weight[k];
        prior += fmin(fmax(4.0 * clear, 0.0), 8.0 * prior);
        double doubt = 1.0 / (self->weight[k] + 1.0 / prior);
        double copies = 2 * (k + 1) == cylinders ? 1.0 : 2.0;
        variance += copies * doubt;
        for (int slot = 0; slot < cylinders; slot++) {
            cl_afr_phasor root = self->root[slot * (k + 1) % cylinders];
            deviation[slot] += copies * doubt * self->weight[k] *
                               (self->average[k].re * root.re - self->average[k].im * root.im);
        }
    }
    double intake = self->path.intake_burned_fraction, ratio = self->stoichiometric_ratio;
    for (int slot = 0; slot < cylinders; slot++) {
        double rise = mean_rise(self) * fmax(1.0 + deviation[slot], 0.0);
        self->equivalence_ratio[slot] =
            ratio * rise / ((1.0 + ratio - intake - rise) * (1.0 - intake));
    }
    self->uncertainty = sqrt(variance);
    self->changes++;
}

static int end_quarter(cl_afr *self) {
    int oldest = self->quarters % 4;
    double level = self->sums.level / CL_AFR_QUARTER, rise = fmax(mean_rise(self), 0.01);
    double moved = fabs(level - self->recent_level[oldest]) / rise;
    double fuel = self->fuel, earlier = self->recent_fuel[oldest];
    /* fmax passes over the NaN of an unknown fuel. */
    double commanded = 2.0 * fabs(fuel - earlier) / (fuel + earlier);
    self->unrest = fmax(fmax(2.0 * commanded, moved - ONE_INJECTOR), CALMING * self->unrest);
    self->suspicion -= self->suspicion > 0;
    if (moved > SCATTER * 2.0 / sqrt(self->path.cylinders)) self->suspicion = WARY_QUARTERS;
    self->recent_level[oldest] = level;
    self->recent_fuel[oldest] = fuel;
    self->recent_speed[oldest] = self->speed_sum / CL_AFR_QUARTER;
    /* The limit keeps a step from passing for noise. */
    double squared =
        fmin(self->sums.squared_innovation / CL_AFR_QUARTER, 4.0 * self->innovation_variance);
    self->innovation_variance += 0.05 * (squared + 1e-12 - self->innovation_variance);

    for (int slot = 0; slot < self->path.cylinders; slot++)
        if (!(fabs(self->sums.deviation[slot]) < LOST * CL_AFR_QUARTER) && self->use_kalman)
            return 0;

    self->quarters += self->quarters < READY_QUARTERS + 3 ? 1 : -3;
    if (self->quarters > WARM_QUARTERS) take_in(self, rise);
    if (self->quarters >= READY_QUARTERS) publish(self);
    memset(&self->sums, 0, sizeof self->sums);
    self->speed_sum = 0.0;
    return level > -1.0 && level < 3.0 && plan(self);
}

static int is_usable(cl_afr *self, double speed, double angle, double reading) {
    int same = reading == self->last_reading && self->sensor_noise > 0.0 && reading > 0.01;
    self->unchanged = same ? self->unchanged + (self->unchanged < CL_AFR_PLACES) : 0;
    self->last_reading = reading;
    return speed >= self->slowest && speed < 1e5 && angle >= 0.0 && angle < 717.0 &&
           reading > -0.1 && reading < 2.0 && self->unchanged < CL_AFR_PLACES / 2;
}

cl_status cl_afr_advance(cl_afr *self, const double *speed, const double *angle,
                         const double *reading, size_t count) {
    if (self->path.cylinders < 1 || self->path.cylinders > CL_AFR_CYLINDERS) return CL_BAD_ARGUMENT;
    cl_status status = CL_OK;
    for (size_t sample = 0; sample < count; sample++) {
        int good = is_usable(self, speed[sample], angle[sample], reading[sample]);
        int place = good ? (int)(angle[sample] * (1.0 / 6.0) + 0.5) : 0;
        if (good && !self->samples) {
            forget(self);
            good = begin(self, speed[sample], place, reading[sample]);
        }
        good = good && place == self->place;
        if (good) {
            int filled = self->samples % CL_AFR_QUARTER;
            self->readings[filled] = reading[sample];
            self->samples = filled + 1;
            self->speed_sum += speed[sample];
            self->place = place + 1 < CL_AFR_PLACES ? place + 1 : 0;
        }
        if (good && self->samples == CL_AFR_QUARTER) {
            if (self->use_kalman)
                cl_afr_kalman_advance(&self->kalman, &self->path, self->readings, CL_AFR_QUARTER,
                                      &self->sums);
            else
                cl_afr_nonlinear_advance(&self->nonlinear, &self->path, self->readings,
                                         CL_AFR_QUARTER, &self->sums);
            good = end_quarter(self);
        }
        if (!good) {
            forget(self);
            status = CL_NOT_FINITE;
        }
    }
    return status;
}
