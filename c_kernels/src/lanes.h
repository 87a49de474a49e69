/* Small dense matrices, written once for both paths. BLAS is no use here: its call costs more than
 * a product of this size, and a microcontroller has none.
 *
 * `lanes` is four doubles in a file that defines USE_AVX2, and one double elsewhere. A padded
 * matrix of n columns has rows of padded(n) doubles, with zeros at the end. Every product is a sum
 * of rows times scalars, so nothing is added across lanes. On the vector path all of this is
 * inlined, and a caller that passes a literal n gets straight-line code for that size. */
#ifndef LANES_H
#define LANES_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_LANES 4

#ifdef USE_AVX2

#ifndef __clang__
/* The rows are vectors already. Vectorising the scalar loops too only makes the build slow. */
#pragma GCC optimize("no-tree-vectorize", "no-unswitch-loops", "no-tree-loop-distribute-patterns")
#endif

#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define OUTLINE static __attribute__((noinline, unused)) TARGET
#define IS_LITERAL(n) __builtin_constant_p(n)

typedef double lanes __attribute__((vector_size(32), aligned(8)));

INLINE lanes spread(double value) { return (lanes){value, value, value, value}; }
INLINE lanes multiply_add(lanes a, lanes b, lanes c) { return __builtin_ia32_vfmaddpd256(a, b, c); }
INLINE double total(lanes a) { return (a[0] + a[2]) + (a[1] + a[3]); }

/* Up to LANES of `count` values that lie `stride` apart, then zeros. */
INLINE lanes gather(const double *from, size_t stride, size_t count) {
    if (stride == 1 && count >= LANES) return *(const lanes *)from;
    return (lanes){from[0], count > 1 ? from[stride] : 0, count > 2 ? from[2 * stride] : 0,
                   count > 3 ? from[3 * stride] : 0};
}

#else

#define LANES 1
#define TARGET
#define INLINE static inline
#define OUTLINE static inline
#define IS_LITERAL(n) 0

typedef double lanes;

INLINE lanes spread(double value) { return value; }
INLINE lanes multiply_add(lanes a, lanes b, lanes c) { return a * b + c; }
INLINE double total(lanes a) { return a; }

INLINE lanes gather(const double *from, size_t stride, size_t count) {
    (void)stride, (void)count;
    return *from;
}

#endif

INLINE lanes load(const double *from) { return *(const lanes *)from; }
INLINE void store(double *to, lanes value) { *(lanes *)to = value; }
INLINE size_t padded(size_t n) { return (n + LANES - 1) / LANES * LANES; }

/* The size of a padded row on whichever path. */
static inline size_t widest(size_t n) { return (n + MOST_LANES - 1) / MOST_LANES * MOST_LANES; }

/* Skips fewer than MOST_LANES doubles, so that no vector straddles two cache lines. */
INLINE double *aligned(double *work) {
    return work + (0 - (uintptr_t)work / sizeof(double)) % LANES;
}

INLINE double *take(double **work, size_t count) {
    double *taken = *work;
    *work += count;
    return taken;
}

/* A matrix read one scalar at a time: element (i, k) is at[i * down + k * across]. */
typedef struct {
    const double *at;
    size_t down, across;
} scalars;

INLINE scalars by_rows(const double *at, size_t row_length) {
    return (scalars){at, row_length, 1};
}

INLINE scalars transposed(const double *at, size_t row_length) {
    return (scalars){at, 1, row_length};
}

INLINE void pad(double *restrict out, scalars from, size_t rows, size_t n) {
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < n; j += LANES)
            store(out + i * padded(n) + j,
                  gather(from.at + i * from.down + j * from.across, from.across, n - j));
}

INLINE void unpad(double *restrict out, const double *restrict from, size_t rows, size_t n) {
    for (size_t i = 0; i < rows; i++) {
        size_t j = 0;
        for (; j + LANES <= n; j += LANES) store(out + i * n + j, load(from + i * padded(n) + j));
        for (; j < n; j++) out[i * n + j] = from[i * padded(n) + j];
    }
}

INLINE void clear(double *out, size_t rows, size_t n) {
    for (size_t j = 0; j < rows * padded(n); j += LANES) store(out + j, spread(0));
}

INLINE void copy(double *restrict out, const double *restrict from, size_t rows, size_t n) {
    for (size_t j = 0; j < rows * padded(n); j += LANES) store(out + j, load(from + j));
}

/* out = factor * from; they may be the same. */
INLINE void scale(double *out, double factor, const double *from, size_t rows, size_t n) {
    for (size_t j = 0; j < rows * padded(n); j += LANES)
        store(out + j, spread(factor) * load(from + j));
}

/* out = base + factor * from; out may be either. */
INLINE void add_scaled(double *out, const double *base, double factor, const double *from,
                       size_t rows, size_t n) {
    for (size_t j = 0; j < rows * padded(n); j += LANES)
        store(out + j, multiply_add(spread(factor), load(from + j), load(base + j)));
}

INLINE double sum_of_squares(const double *from, size_t rows, size_t n) {
    lanes sum = spread(0);
    for (size_t j = 0; j < rows * padded(n); j += LANES)
        sum = multiply_add(load(from + j), load(from + j), sum);
    return total(sum);
}

INLINE bool all_finite(const double *from, size_t rows, size_t n) {
    lanes sum = spread(0);
    for (size_t j = 0; j < rows * padded(n); j += LANES) sum += load(from + j) * spread(0);
    return total(sum) == 0;
}

INLINE double dot(const double *a, const double *b, size_t n) {
    double even = 0, odd = 0;
    for (size_t k = 0; k + 1 < n; k += 2) {
        even += a[k] * b[k];
        odd += a[k + 1] * b[k + 1];
    }
    return n % 2 ? even + (odd + a[n - 1] * b[n - 1]) : even + odd;
}

/* out = (from + from') / 2 */
INLINE void symmetrise(double *restrict out, const double *restrict from, size_t n) {
    const size_t w = padded(n);
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < n; j += LANES)
            store(out + i * w + j,
                  spread(0.5) * (load(from + i * w + j) + gather(from + j * w + i, w, n - j)));
}

/* `group` vectors of one row of a product, kept in registers. */
INLINE void product_group(double *out, const double *base, bool subtract, const double *restrict a,
                          size_t across, const double *restrict B, size_t inner, size_t w,
                          size_t group) {
    lanes sum[4];
    for (size_t v = 0; v < group; v++) sum[v] = base ? load(base + v * LANES) : spread(0);
    for (size_t k = 0; k < inner; k++) {
        const lanes factor = spread(a[k * across]);
        for (size_t v = 0; v < group; v++)
            sum[v] = multiply_add(subtract ? -factor : factor, load(B + k * w + v * LANES), sum[v]);
    }
    for (size_t v = 0; v < group; v++) store(out + v * LANES, sum[v]);
}

INLINE void product_rows(double *out, const double *base, bool subtract, scalars A,
                         const double *restrict B, size_t rows, size_t inner, size_t n) {
    const size_t w = padded(n);
    for (size_t i = 0; i < rows; i++) {
        const double *a = A.at + i * A.down;
        size_t j = 0;
#define GROUP(size)                                                                              \
    product_group(out + i * w + j, base ? base + i * w + j : NULL, subtract, a, A.across, B + j, \
                  inner, w, size)
        for (; j + 4 * LANES <= w; j += 4 * LANES) GROUP(4);
        if (w - j == 3 * LANES) GROUP(3);
        if (w - j == 2 * LANES) GROUP(2);
        if (w - j == LANES) GROUP(1);
#undef GROUP
    }
}

OUTLINE void product_of_any_size(double *out, const double *base, bool subtract, scalars A,
                                 const double *B, size_t rows, size_t inner, size_t n) {
    if (subtract) product_rows(out, base, true, A, B, rows, inner, n);
    else product_rows(out, base, false, A, B, rows, inner, n);
}

INLINE void product(double *out, const double *base, bool subtract, scalars A, const double *B,
                    size_t rows, size_t inner, size_t n) {
    if (IS_LITERAL(n)) product_rows(out, base, subtract, A, B, rows, inner, n);
    else product_of_any_size(out, base, subtract, A, B, rows, inner, n);
}

/* A is rows by inner and B, padded, is inner by n. `out` may be `base`, but neither A nor B. */
INLINE void multiply(double *out, scalars A, const double *B, size_t rows, size_t inner, size_t n) {
    product(out, NULL, false, A, B, rows, inner, n);
}

INLINE void add_product(double *out, const double *base, scalars A, const double *B, size_t rows,
                        size_t inner, size_t n) {
    product(out, base, false, A, B, rows, inner, n);
}

INLINE void subtract_product(double *out, const double *base, scalars A, const double *B,
                             size_t rows, size_t inner, size_t n) {
    product(out, base, true, A, B, rows, inner, n);
}

#endif
