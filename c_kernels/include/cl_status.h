/* What every kernel returns. A kernel that fails leaves its state as it was, unless its own
 * contract says otherwise. */
#ifndef CL_STATUS_H
#define CL_STATUS_H

typedef enum {
    CL_OK = 0,
    CL_BAD_ARGUMENT,  /* a size, an index or a setting outside what the contract allows */
    CL_NOT_FINITE,    /* an input, or the result, is NaN or infinite */
    CL_NOT_SYMMETRIC, /* a matrix that must be symmetric is not */
    CL_NOT_POSITIVE,  /* a covariance is indefinite */
    CL_SINGULAR,      /* a matrix that must be inverted cannot be */
    CL_NO_SOLUTION,   /* the problem has none, or none was found within the bounded loop */
    CL_FULL,          /* the caller's buffer has no more room */
    CL_MALFORMED      /* bytes that do not follow their format */
} cl_status;

#endif
