/* Resamples teeth to one sample every 6 degrees of crank.
 *
 * Time is interpolated over angle by a polynomial through six exact teeth, so samples come three
 * teeth late. A sample's speed is the mean over the 6 degrees centred on it.
 * The caller owns the struct, which starts as all zeros. */
#ifndef CL_GRID_H
#define CL_GRID_H

#include <stddef.h>
#include <stdint.h>

#include "cl_teeth.h"

#define CL_GRID_KNOTS 6
#define CL_GRID_PER_CYCLE 120

typedef struct {
    double origin; /* wheel angle of sample 0, in degrees */
    int knots, started;
    double angle[CL_GRID_KNOTS];      /* newest first */
    double difference[CL_GRID_KNOTS]; /* Newton's, of the time since `time` */
    int64_t time;                     /* of the newest knot */
    int64_t sample;                   /* the one that is being filled, */
    double begun;                     /* and when it began, in ns since `time` */
} cl_grid;

/* Arrays of `room` cells each. */
typedef struct {
    size_t room;
    int64_t *time;   /* ns */
    int64_t *number; /* the sample lies at origin + 6 * number degrees of the wheel */
    double *angle;   /* degrees from the origin, from 0 to below 720 */
    double *speed;   /* rpm */
} cl_grid_samples;

/* Moves the origin. Unless it moves by whole samples, one sample is left out. */
void cl_grid_align(cl_grid *self, double origin);

/* Takes `count` teeth and returns how many samples it wrote. A loss of sync starts it afresh.
 * Samples beyond the room are left out: 60 for each turn of the teeth, and 60 more, is enough. */
size_t cl_grid_feed(cl_grid *self, const cl_tooth *teeth, size_t count, const cl_grid_samples *out);

#endif
