/* The loops of the five-point stencil and of its multigrid.
 *
 * A grid is a flat array of `rows` rows of `stride` cells, with a frame of cells that hold zero and conduct nothing,
 * so that no loop has a special case at the rim. east[n] is the conductance between the cells n and n + 1, and
 * south[n] that between n and n + stride. Vectors hold only the cells that are land, which `runs` lists as pairs of a
 * first cell and a length.
 */
#include <stdint.h>
#include <string.h>

typedef int64_t count;
#define ONLY restrict

/* Densities underflow far from a release, and x86 is a hundred times slower on subnormal numbers. */
#ifdef __SSE__
#include <xmmintrin.h>
#define FLUSH_TO_ZERO const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define RESTORE_MODE _mm_setcsr(mode)
#else
#define FLUSH_TO_ZERO
#define RESTORE_MODE
#endif

#define OVER_RUNS(statement)                                            \
    for (count run = 0, first = 0; run < run_count; run++) {            \
        const count start = runs[2 * run], length = runs[2 * run + 1];  \
        for (count i = 0; i < length; i++) {                            \
            const count n = start + i, v = first + i;                   \
            statement;                                                  \
        }                                                               \
        first += length;                                                \
    }

void spread(count run_count, const count *runs, const double *ONLY vector, double *ONLY grid) {
    OVER_RUNS(grid[n] = vector[v])
}

void spread_single(count run_count, const count *runs, double scale, const double *ONLY vector, float *ONLY grid) {
    FLUSH_TO_ZERO;
    OVER_RUNS(grid[n] = scale * vector[v])
    RESTORE_MODE;
}

void collect_single(count run_count, const count *runs, double scale, const float *ONLY grid, double *ONLY vector) {
    OVER_RUNS(vector[v] = scale * grid[n])
}

/* result = K w + local w, as differences, so that a uniform state stays exactly uniform. `local` may be null. */
void five_point(count run_count, const count *runs, count stride, const double *ONLY east, const double *ONLY south,
                const double *ONLY w, const double *ONLY local, double *ONLY result) {
#define OUTFLOW (east[n] * (w[n] - w[n + 1]) + east[n - 1] * (w[n] - w[n - 1]) \
                 + south[n] * (w[n] - w[n + stride]) + south[n - stride] * (w[n] - w[n - stride]))
    FLUSH_TO_ZERO;
    if (local) {
        OVER_RUNS(result[v] = OUTFLOW + local[v] * w[n])
    } else {
        OVER_RUNS(result[v] = OUTFLOW)
    }
    RESTORE_MODE;
}

/* Adds to the fluxes p, through the sides across one axis, half the derivative of the energy 2 s (sum p)(sum q) of
 * each skewed cell. `along` steps along that axis, and `across` along the other, whose fluxes are q. */
static void add_skew(count length, count along, count across, const float *ONLY s, const double *ONLY q,
                     double *ONLY more) {
    for (count n = 0; n < length; n++)
        more[n] += s[n] * (q[n] + q[n - across]) + s[n + along] * (q[n + along] + q[n + along - across]);
}

/* The same for the energy that the five-point scheme leaves out: `bend` (p[n] - p[n - along])^2 in each cell, and at
 * each corner the squared mismatches between the drops `half` p of neighbouring cells, times `corner` and the
 * conductance between them. */
static void add_defect(count length, count along, count across, const float *ONLY bend, const float *ONLY half,
                       const float *ONLY corner, const double *ONLY between, const double *ONLY p, double *ONLY more) {
#define MISMATCH(m, cell) (corner[m] * between[cell] * (half[cell] * p[m] - half[(cell) + across] * p[(m) + across]))
    for (count n = 0; n < length; n++) {
        const count before = n - across;
        more[n] += bend[n] * (p[n] - p[n - along]) + bend[n + along] * (p[n] - p[n + along])
                   + half[n] * (MISMATCH(n, n) - MISMATCH(before, before))
                   + half[n + along] * (MISMATCH(n, n + along) - MISMATCH(before, before + along));
    }
}

/* As five_point, with the fluxes corrected for skew, or for the scheme's defect, or both; what is not wanted is null.
 * It takes `band` rows at a time, whose fluxes stay in the cache: `work` holds 4 (band + 5) stride numbers. */
void corrected(count run_count, const count *runs, count stride, count band, const double *east, const double *south,
               const float *skew, const float *corner, const float *half_x, const float *half_y, const float *bend_x,
               const float *bend_y, const double *ONLY w, const double *ONLY local, double *ONLY work,
               double *ONLY result) {
    FLUSH_TO_ZERO;
    const count room = (band + 5) * stride;
    double *ONLY qx = work + 2 * stride, *ONLY qy = qx + room, *ONLY fx = qy + room, *ONLY fy = fx + room;
    for (count run = 0, v = 0; run < run_count;) {
        /* Fluxes are kept relative to `origin`, the start of the row above the band. */
        const count origin = (runs[2 * run] / stride - 1) * stride, first = run;
        while (run < run_count && runs[2 * run] < origin + (band + 1) * stride) run++;
        const count length = (runs[2 * run - 2] / stride + 1) * stride - origin;
        const double *ONLY u = w + origin, *ONLY tx = east + origin, *ONLY ty = south + origin;
        for (count n = -stride - 1; n <= length + stride; n++) {
            qx[n] = tx[n] * (u[n] - u[n + 1]);
            qy[n] = ty[n] * (u[n] - u[n + stride]);
        }
        memset(fx, 0, length * sizeof *fx);
        memset(fy, 0, length * sizeof *fy);
        if (skew) {
            add_skew(length, 1, stride, skew + origin, qy, fx);
            add_skew(length, stride, 1, skew + origin, qx, fy);
        }
        if (corner) {
            add_defect(length, 1, stride, bend_x + origin, half_x + origin, corner + origin, ty, qx, fx);
            add_defect(length, stride, 1, bend_y + origin, half_y + origin, corner + origin, tx, qy, fy);
        }
        for (count n = 0; n < length; n++) {
            fx[n] = qx[n] + tx[n] * fx[n];
            fy[n] = qy[n] + ty[n] * fy[n];
        }
        for (count each = first; each < run; v += runs[2 * each++ + 1]) {
            const count start = runs[2 * each] - origin;
            for (count i = 0; i < runs[2 * each + 1]; i++) {
                const count n = start + i;
                result[v + i] = fx[n] - fx[n - 1] + fy[n] - fy[n - stride] + (local ? local[v + i] * u[n] : 0);
            }
        }
    }
    RESTORE_MODE;
}

/* Multigrid, in single precision. */

#define INFLOW(x, n) (east[n] * x[n + 1] + east[n - 1] * x[n - 1] + south[n] * x[n + stride] + south[n - stride] * x[n - stride])

/* One row, one colour. Both colours are computed and one is kept, since that vectorises. */
static void relax_row(count stride, int colour, const float *ONLY east, const float *ONLY south,
                      const float *ONLY inverse, const float *ONLY b, float *ONLY x, float *ONLY work) {
    for (count n = 0; n < stride; n++) work[n] = inverse[n] * (b[n] + INFLOW(x, n));
    for (int n = 0; n < stride; n++) x[n] = (n & 1) == colour ? work[n] : x[n];
}

/* Red-black Gauss-Seidel. Each half-sweep runs a row behind the one before, so the grid passes through memory once.
 * With `from_zero`, x is cleared first. */
void relax(count rows, count stride, count half_sweeps, count colour, count from_zero, const float *east,
           const float *south, const float *inverse, const float *b, float *x, float *work) {
    FLUSH_TO_ZERO;
    if (from_zero) memset(x, 0, 2 * stride * sizeof *x);
    for (count lead = 1; lead < rows + half_sweeps - 2; lead++) {
        if (from_zero && lead + 1 < rows) memset(x + (lead + 1) * stride, 0, stride * sizeof *x);
        for (count sweep = 0; sweep < half_sweeps; sweep++) {
            const count row = lead - sweep, n = row * stride;
            if (row >= 1 && row < rows - 1)
                relax_row(stride, (row + colour + sweep) & 1, east + n, south + n, inverse + n, b + n, x + n, work);
        }
    }
    RESTORE_MODE;
}

/* The residual of the members of each block of 2 x 2 cells, summed. The pointers are to the first cell of each level. */
void restrict_residual(count rows, count columns, count stride, count coarse_stride, const float *ONLY east,
                       const float *ONLY south, const float *ONLY diagonal, const uint8_t *ONLY member,
                       const float *ONLY b, const float *ONLY x, float *ONLY work, float *ONLY coarse) {
    FLUSH_TO_ZERO;
    for (count row = 0; row < rows; row++) {
        float *ONLY sums = coarse + row / 2 * coarse_stride;
        for (count i = 0; i <= columns; i++) {
            const count n = row * stride + i;
            work[i] = member[n] * (b[n] + INFLOW(x, n) - diagonal[n] * x[n]);
        }
        if (row % 2 == 0) memset(sums, 0, (columns + 1) / 2 * sizeof *sums);
        for (count i = 0; i < (columns + 1) / 2; i++) sums[i] += work[2 * i] + work[2 * i + 1];
    }
    RESTORE_MODE;
}

void prolong(count rows, count columns, count stride, count coarse_stride, const uint8_t *ONLY member,
             const float *ONLY coarse, float *ONLY x) {
    for (count row = 0; row < rows; row++)
        for (count i = 0; i < (columns + 1) / 2; i++) {
            const count n = row * stride + 2 * i;
            const float correction = coarse[row / 2 * coarse_stride + i];
            x[n] += member[n] * correction;
            x[n + 1] += member[n + 1] * correction;
        }
}

/* The diagonal of K + local, and its inverse, which is zero off the land. */
void invert_diagonal(count size, count stride, const float *ONLY east, const float *ONLY south,
                     const float *ONLY local, float *ONLY diagonal, float *ONLY inverse) {
    for (count n = stride; n < size; n++) {
        diagonal[n] = east[n] + east[n - 1] + south[n] + south[n - stride] + local[n];
        inverse[n] = (local[n] > 0) / (diagonal[n] + (local[n] <= 0));
    }
}
