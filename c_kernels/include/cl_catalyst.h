/* Extended Kalman filters on the three-cell model of cl_storage.h.
 *
 * The states are the causes of that model, in its order, then the rear sensor's offset. The
 * capacity is a logarithm, and so stays above zero; the two rates are logarithms of factors on the
 * brick's constants.
 *
 * One filter that starts far off can settle on a wrong capacity. So several start, a factor of two
 * apart, and drop out as they lose or agree. If the leader is surprised for long, or is dragged far
 * from where it had settled, as by a new catalyst, the others start again. */
#ifndef CL_CATALYST_H
#define CL_CATALYST_H

#include <stdint.h>

#include "cl_storage.h"

#define CL_CATALYST_STATES 8
#define CL_CATALYST_REAR_OFFSET 7
#define CL_CATALYST_RIVALS 6

typedef enum {
    CL_CATALYST_TRACKING,
    CL_CATALYST_COLD,
    CL_CATALYST_FUEL_CUT, /* and the half second in which the sensors recover from it */
    CL_CATALYST_NO_FLOW,
    CL_CATALYST_NO_REAR_SENSOR,
    CL_CATALYST_BAD_INPUT
} cl_catalyst_condition;

typedef struct {
    cl_storage_brick brick;  /* its capacity is that of a fresh catalyst */
    double storage_noise[3]; /* standard deviation that one second adds to each share */
    double capacity_noise;   /* the same, relative */
    double lambda_noise;     /* of a rear reading, at 10 ms */
    double model_doubt;      /* relative; joins the capacity's reported deviation */
    double downstream_range; /* a rear reading this far from 1 is only a bound */
    double lowest_temperature;
    double class_limits[2]; /* shares of the fresh capacity: mid-life below, worn below */
} cl_catalyst_settings;

typedef struct {
    double x[CL_CATALYST_STATES], P[64];
    double expected; /* the last rear reading as it was foreseen, or NaN */
    double surprise; /* slow mean of the squared normalised innovations */
    double score;    /* log likelihood, beside the leader's */
} cl_catalyst_filter;

typedef struct {
    cl_catalyst_settings settings;                  /* may change between steps */
    cl_catalyst_filter filters[CL_CATALYST_RIVALS]; /* the leader first */
    size_t count;
    double contest;             /* seconds of tracking since the rivals started */
    double anchor, leeway;      /* the log capacity once settled, and how far it may move; or 0 */
    double cut_peak, since_cut; /* the leanest reading of this cut-off, and the time since */
    double chilled;             /* share of the brick, at its front, that a cut-off has cooled */
    double seconds[6];          /* spent in each condition */
    /* Mean share and its deviation, capacity and its deviation, predicted rear lambda (NaN where
     * the model has none), verdict (0 undecided, 1 green, 2 mid-life, 3 worn), condition. */
    double results[7];
    double work[1536]; /* for cl_filter */
} cl_catalyst;

/* Starts from a guess of the capacity, in mol/m^3, that may be wrong by a factor of five.
 * Set `settings` first. Returns CL_BAD_ARGUMENT unless the guess is positive and finite. */
cl_status cl_catalyst_start(cl_catalyst *self, double capacity);

/* After cl_catalyst_start, goes on from an earlier drive: takes the five states after the shares,
 * and their covariance. The rivals start as outsiders, in case the catalyst was changed. */
void cl_catalyst_resume(cl_catalyst *self, const double *states, const double *covariance);

/* Advances by `dt` seconds and takes the rear reading, which may be NaN. Flow is in kg/s and
 * temperature in K. A step of over half a second is a gap: the shares are then forgotten.
 * Any input is safe. Outside CL_CATALYST_TRACKING nothing is learned and the deviations grow. */
cl_catalyst_condition cl_catalyst_step(cl_catalyst *self, double dt, double flow,
                                       double temperature, double upstream, double downstream);

#endif
