/* Several passes over long vectors made as one, since moving them through memory costs more than the arithmetic. */
#include <stdint.h>
#include <string.h>

typedef int64_t count;
#define ONLY restrict
#define CHUNK 1024 /* entries, which stay in the nearest cache */

/* out = the sum of weights[k] times row k, for rows that are `stride` apart. Those of weight zero are not read. */
static inline void combine(count length, count rows, count stride, const double *weights, const double *ONLY first,
                           double *ONLY out) {
    memset(out, 0, length * sizeof *out);
    for (count k = 0; k < rows; k++)
        if (weights[k] != 0)
            for (count n = 0; n < length; n++) out[n] += weights[k] * first[k * stride + n];
}

/* The known parts of a semi-implicit step. `weights` has three rows: on the states for the load and for the
 * predictor, and on the reactions. */
void step_load(count size, count depth, const double *weights, const double *states, const double *reactions,
               const double *ONLY mass, double *ONLY load, double *ONLY predicted, double *ONLY extrapolated) {
    for (count at = 0; at < size; at += CHUNK) {
        const count length = size - at < CHUNK ? size - at : CHUNK;
        combine(length, depth, size, weights, states + at, load + at);
        combine(length, depth, size, weights + depth, states + at, predicted + at);
        combine(length, depth, size, weights + 2 * depth, reactions + at, extrapolated + at);
        for (count n = at; n < at + length; n++) load[n] = load[n] * mass[n] + extrapolated[n];
    }
}

/* The squared norms in the mass of a step's local error, and of its state. */
void step_error(count size, double of_states, double of_reactions, const double *state, const double *predicted,
                const double *reaction, const double *extrapolated, const double *mass, double *squares) {
    double error = 0, norm = 0;
#pragma omp simd reduction(+ : error, norm)
    for (count n = 0; n < size; n++) {
        const double local = of_states * (state[n] - predicted[n]) + of_reactions * (extrapolated[n] - reaction[n]) / mass[n];
        error += mass[n] * local * local;
        norm += mass[n] * state[n] * state[n];
    }
    squares[0] = error, squares[1] = norm;
}

/* x += alpha p and r -= alpha q; then r . r, and the sums of r and of c |x|. */
void advance(count size, double alpha, const double *ONLY p, const double *ONLY q, const double *ONLY c,
             double *ONLY x, double *ONLY r, double *sums) {
    double squares = 0, left = 0, held = 0;
#pragma omp simd reduction(+ : squares, left, held)
    for (count n = 0; n < size; n++) {
        x[n] += alpha * p[n];
        r[n] -= alpha * q[n];
        squares += r[n] * r[n], left += r[n], held += c[n] * __builtin_fabs(x[n]);
    }
    sums[0] = squares, sums[1] = left, sums[2] = held;
}

/* x += share |x|. */
void inflate(count size, double share, double *x) {
    for (count n = 0; n < size; n++) x[n] += share * __builtin_fabs(x[n]);
}

/* LOBPCG's space has six rows: x, the last step and the new direction, then S times each. This takes the step with
 * the given weights on the three, and gives the new residual. */
void ritz_step(count size, const double *weights, double value, const double *ONLY mass, double *ONLY space,
               double *ONLY residual) {
    double *ONLY x = space, *ONLY p = x + size, *ONLY z = p + size, *ONLY sx = z + size, *ONLY sp = sx + size, *ONLY sz = sp + size;
    const double a = weights[0], b = weights[1], c = weights[2];
#pragma omp simd
    for (count n = 0; n < size; n++) {
        p[n] = b * p[n] + c * z[n], sp[n] = b * sp[n] + c * sz[n];
        x[n] = a * x[n] + p[n], sx[n] = a * sx[n] + sp[n];
        residual[n] = sx[n] - value * mass[n] * x[n];
    }
}

/* The upper triangles of the products of the three with each other, in S and then in the mass. */
void ritz_products(count size, const double *mass, const double *space, double *products) {
    const double *x = space, *p = x + size, *z = p + size, *sx = z + size, *sp = sx + size, *sz = sp + size;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0, s4 = 0, s5 = 0, m0 = 0, m1 = 0, m2 = 0, m3 = 0, m4 = 0, m5 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3, s4, s5, m0, m1, m2, m3, m4, m5)
    for (count n = 0; n < size; n++) {
        const double mx = mass[n] * x[n], mp = mass[n] * p[n];
        s0 += x[n] * sx[n], s1 += p[n] * sx[n], s2 += z[n] * sx[n], s3 += p[n] * sp[n], s4 += z[n] * sp[n], s5 += z[n] * sz[n];
        m0 += x[n] * mx, m1 += p[n] * mx, m2 += z[n] * mx, m3 += p[n] * mp, m4 += z[n] * mp, m5 += z[n] * mass[n] * z[n];
    }
    const double all[] = {s0, s1, s2, s3, s4, s5, m0, m1, m2, m3, m4, m5};
    memcpy(products, all, sizeof all);
}
