/* The Rauch-Tung-Striebel recursion, over the history of any of the filters. */
#include <string.h>

#include "covariance_root.h"
#include "filter_parts.h"

/* One prediction: the estimate before it, the estimate after it, and the smoother's gain. */
typedef struct {
    double *x, *P, *predicted_x, *predicted_P, *gain;
} entry;

size_t cl_history_size(size_t states, size_t capacity) {
    return capacity * states * (2 + 3 * states);
}

static entry entry_in(const cl_history *history, size_t slot, size_t n) {
    double *next = history->entries + cl_history_size(n, slot);
    entry found;
    found.x = take(&next, n);
    found.predicted_x = take(&next, n);
    found.P = take(&next, n * n);
    found.predicted_P = take(&next, n * n);
    found.gain = next;
    return found;
}

/* The prediction made from the estimate of `age` steps ago, where age is at least 1. */
static entry entry_aged(const cl_filter *self, size_t age) {
    const cl_history *history = &self->history;
    const size_t slot = history->next + (age > history->next ? history->capacity : 0) - age;
    return entry_in(history, slot, self->states);
}

/* Solves U' U g = g in place. Directions without variance get zero, as with a pseudo-inverse. */
static void solve_with_root(const double *U, double *g, size_t n, size_t w) {
    for (size_t i = 0; i < n; i++) {
        for (size_t k = 0; k < i; k++) g[i] -= U[k * w + i] * g[k];
        g[i] = U[i * w + i] > 0 ? g[i] / U[i * w + i] : 0;
    }
    for (size_t i = n; i-- > 0;) {
        for (size_t k = i + 1; k < n; k++) g[i] -= U[i * w + k] * g[k];
        g[i] = U[i * w + i] > 0 ? g[i] / U[i * w + i] : 0;
    }
}

void cl_history_record(cl_history *history, const prediction *made, size_t n, double *work) {
    const size_t w = made->row_length, bytes = n * sizeof(double);
    const entry kept = entry_in(history, history->next, n);
    memcpy(kept.x, made->x, bytes);
    memcpy(kept.predicted_x, made->predicted_x, bytes);
    covariance_root(work, made->predicted_P, n, w);
    for (size_t i = 0; i < n; i++) {
        memcpy(kept.P + i * n, made->P + i * w, bytes);
        memcpy(kept.predicted_P + i * n, made->predicted_P + i * w, bytes);
        memcpy(kept.gain + i * n, made->cross + i * w, bytes);
        solve_with_root(work, kept.gain + i * n, n, w);
    }
    history->next = history->next + 1 < history->capacity ? history->next + 1 : 0;
    if (history->count < history->capacity) history->count++;
}

static void recall(const cl_filter *self, size_t age, double *x, double *P) {
    const size_t n = self->states;
    memcpy(x, age ? entry_aged(self, age).x : self->x, n * sizeof *x);
    if (P) memcpy(P, age ? entry_aged(self, age).P : self->P, n * n * sizeof *P);
}

/* Turns the smoothed estimate of age - 1 into that of `age`. */
static void step_back(const cl_filter *self, size_t age, double *x, double *P) {
    const size_t n = self->states;
    const entry past = entry_aged(self, age);
    double *change = self->work, *half = change + n * n;
    for (size_t i = 0; i < n; i++) change[i] = x[i] - past.predicted_x[i];
    for (size_t i = 0; i < n; i++) x[i] = past.x[i] + dot(past.gain + i * n, change, n);
    cl_model_clip(&self->model, x, n);
    if (!P) return;
    for (size_t i = 0; i < n * n; i++) change[i] = P[i] - past.predicted_P[i];
    multiply(half, by_rows(past.gain, n), change, n, n, n);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j <= i; j++)
            P[i * n + j] = P[j * n + i] =
                past.P[i * n + j] + dot(half + i * n, past.gain + j * n, n);
}

static void walk_back(const cl_filter *self, size_t from_age, size_t to_age, double *x, double *P) {
    recall(self, from_age, x, P);
    for (size_t age = from_age + 1; age <= to_age; age++) step_back(self, age, x, P);
}

cl_status cl_filter_look_back(const cl_filter *self, size_t lag, double *x, double *P) {
    if (lag > self->history.count) return CL_BAD_ARGUMENT;
    walk_back(self, 0, lag, x, P);
    return CL_OK;
}

cl_status cl_filter_smooth(const cl_filter *self, size_t count, size_t lag, double *X, double *P) {
    const size_t n = self->states;
    if (count > self->history.count + 1) return CL_BAD_ARGUMENT;
    for (size_t age = 0; age < count; age++) {
        const size_t row = count - 1 - age;
        double *x = X + row * n, *covariance = P ? P + row * n * n : NULL;
        if (age == 0 || age > lag) {
            walk_back(self, age ? age - lag : 0, age, x, covariance);
            continue;
        }
        memcpy(x, x + n, n * sizeof *x);
        if (P) memcpy(covariance, covariance + n * n, n * n * sizeof *P);
        step_back(self, age, x, covariance);
    }
    return CL_OK;
}
