#include "cl_vector.h"
#include "vector_path.h"

bool cl_has_vector_path(void) {
    return VECTOR_PATH_RUNS;
}
