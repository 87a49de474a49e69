/* The estimation kernels have two paths: plain C, and AVX2 with fused multiply-add. Each call asks
 * the processor, so one build runs anywhere. The paths agree to rounding, not to the bit. */
#ifndef CL_VECTOR_H
#define CL_VECTOR_H

#include <stdbool.h>

/* Whether this build, on this processor, has the vector path. Define CL_PLAIN to build without. */
bool cl_has_vector_path(void);

#endif
