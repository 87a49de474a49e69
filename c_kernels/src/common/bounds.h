/* The lesser and the greater of two numbers that are not NaN. fmin and fmax are calls, and slow. */
#ifndef CL_BOUNDS_H
#define CL_BOUNDS_H

static inline double lesser(double a, double b) {
    return a < b ? a : b;
}

static inline double greater(double a, double b) {
    return a > b ? a : b;
}

#endif
