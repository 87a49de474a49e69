/* Whether this build has the vector path, and whether this processor can run it. */
#ifndef VECTOR_PATH_H
#define VECTOR_PATH_H

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32) && !defined(CL_PLAIN)
#define VECTOR_PATH_BUILT 1
#define VECTOR_PATH_RUNS (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define VECTOR_PATH_BUILT 0
#define VECTOR_PATH_RUNS 0
#endif

#endif
