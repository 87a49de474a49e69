/* Kalman filters (linear, extended and unscented) and their smoothers.
 *
 * The caller owns all memory. Zero a cl_filter, fill it in, and call cl_filter_check once.
 * With n states and m measurements a step costs O(n^3 + m n^2 + m^2 n + m^3).
 *
 * Measurements are taken in order, each against what the earlier ones left, so a correlated R is
 * exact with any of them missing. The covariance is updated in Joseph's form and is symmetric to
 * the bit. It may be singular.
 *
 * The calls that step return CL_NOT_FINITE if an input, the model or the result is NaN or
 * infinite. Then x, P and phase are as before the call, and the history is empty. */
#ifndef CL_FILTER_H
#define CL_FILTER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "cl_model.h"
#include "cl_status.h"

typedef enum { CL_FILTER_LINEAR, CL_FILTER_EXTENDED, CL_FILTER_UNSCENTED } cl_filter_method;

/* What became of one measurement. */
typedef enum {
    CL_MEASUREMENT_USED,
    CL_MEASUREMENT_MISSING,  /* it was NaN */
    CL_MEASUREMENT_REJECTED, /* it was outside the gate, or infinite */
    CL_MEASUREMENT_REDUNDANT /* it has no noise, and what it measures was known exactly */
} cl_measurement_verdict;

/* Matrices used in turn: step k takes number k % period. A constant has period 1. */
typedef struct {
    const double *values;
    size_t period;
} cl_matrices;

/* A ring of the latest predictions, which the smoothers walk back through. */
typedef struct {
    double *entries; /* cl_history_size(states, capacity) doubles */
    size_t capacity; /* the longest lag; 0 keeps no history and costs nothing */
    size_t count;
    size_t next;
} cl_history;

typedef struct {
    cl_filter_method method;
    size_t states, measurements, inputs;
    double *x, *P;
    cl_matrices Q, R;
    cl_matrices F, B, H;       /* linear: x <- F x + B u, z = H x; B only where there are inputs */
    cl_model model;            /* extended and unscented */
    double alpha, beta, kappa; /* unscented: scaled sigma points; 1, 2, 0 has no negative weight */
    double gate;               /* rejects innovations beyond so many deviations; 0 for no gate */
    size_t phase;              /* k of the next prediction; an update takes k of the last one */
    bool plain;                /* keeps to the plain path */
    cl_history history;
    double *work; /* cl_filter_work_size() doubles; holds nothing between calls */

    /* Written by each update, one element per measurement. */
    double *innovation;
    double *innovation_variance;
    uint8_t *verdicts;
} cl_filter;

/* Rows for cl_filter_run. An output may be NULL. */
typedef struct {
    size_t count;
    const double *Z;   /* count by measurements */
    const double *U;   /* count by inputs; NULL without inputs */
    double *X;         /* out: count by states */
    double *P;         /* out: count by states by states */
    uint8_t *verdicts; /* out: count by measurements */
    size_t done;       /* out: count, or the row that failed */
} cl_filter_batch;

size_t cl_filter_work_size(size_t states, size_t measurements);
size_t cl_history_size(size_t states, size_t capacity);

/* Checks sizes, pointers, settings and bounds (CL_BAD_ARGUMENT), that all is finite, and that P, Q
 * and R are covariances, with the statuses of cl_check_covariance. */
cl_status cl_filter_check(const cl_filter *self);

cl_status cl_filter_predict(cl_filter *self, const double *u);
cl_status cl_filter_update(cl_filter *self, const double *z, const double *u);

/* Predicts, then updates. */
cl_status cl_filter_step(cl_filter *self, const double *z, const double *u);

/* One step per row, with the same bits as so many calls of cl_filter_step. */
cl_status cl_filter_run(cl_filter *self, cl_filter_batch *batch);

/* Fixed-lag smoother: the state `lag` predictions ago, given all measurements so far.
 * Costs O(lag n^2), or O(lag n^3) unless P is NULL. CL_BAD_ARGUMENT if lag > history.count. */
cl_status cl_filter_look_back(const cl_filter *self, size_t lag, double *x, double *P);

/* Smooths the last `count` steps, oldest first, each given the `lag` steps that follow it. A lag of
 * `count` or more is the fixed-interval smoother of Rauch, Tung and Striebel, in one pass.
 * P may be NULL. CL_BAD_ARGUMENT if count > history.count + 1. */
cl_status cl_filter_smooth(const cl_filter *self, size_t count, size_t lag, double *X, double *P);

/* The nonlinear model's value and Jacobian at x, as the extended filter takes them. */
cl_status cl_filter_linearise_transition(const cl_filter *self, const double *x, const double *u,
                                         double *next, double *F);
cl_status cl_filter_linearise_measure(const cl_filter *self, const double *x, const double *u,
                                      double *z, double *H);

#endif
