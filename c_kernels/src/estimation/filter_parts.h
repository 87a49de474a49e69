/* What the filters' files share. None of it is public. */
#ifndef FILTER_PARTS_H
#define FILTER_PARTS_H

#include "cl_filter.h"

/* Runs a batch: predicts if `predicts`, and updates unless batch->Z is NULL. */
cl_status cl_linear_avx2(cl_filter *self, cl_filter_batch *batch, bool predicts);
cl_status cl_nonlinear_avx2(cl_filter *self, cl_filter_batch *batch, bool predicts);

/* One prediction, as the smoothers need it. The matrices have rows of `row_length` doubles. */
typedef struct {
    const double *x, *P;
    const double *predicted_x, *predicted_P;
    const double *cross; /* covariance of x with predicted_x */
    size_t row_length;
} prediction;

/* `work` holds n * row_length doubles. */
void cl_history_record(cl_history *history, const prediction *made, size_t n, double *work);

typedef enum { TRANSITION, MEASURE } model_part;

/* The doubles at the start of a filter's work area that the next two functions use. */
static inline size_t model_work_size(size_t n, size_t m) {
    return 3 * n + 3 * (n > m ? n : m);
}

/* A model function at any x. Beyond the bounds it is continued in a straight line from within. */
void cl_model_evaluate(const cl_filter *self, model_part part, const double *x, const double *u,
                       double *out);

/* `variances`, which lie `stride` apart, size the differences where a state is near zero. */
void cl_model_jacobian(const cl_filter *self, model_part part, const double *x, const double *u,
                       const double *variances, size_t stride, double *jacobian);

void cl_model_clip(const cl_model *model, double *x, size_t n);

/* Moves x into the bounds, and the other states with it as P correlates them. */
void cl_model_project(const cl_model *model, double *x, const double *P, size_t n,
                      size_t row_length);

#endif
