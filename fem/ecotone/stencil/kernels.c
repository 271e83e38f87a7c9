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

/* The energy that two-point fluxes leave out is a quadratic form in the fluxes p through the sides across one axis:
 * `bend` (p[n] - p[n - along])^2 in each cell, and at each corner the squared mismatches between the drops `half` p of
 * neighbouring cells, times a sixth of the conductance between them, which is what a bilinear hat function on the
 * corner adds for w = x y. `along` steps along that axis, and `across` along the other.
 * This gives the form's diagonal, and its entries between n and n + across. */
void defect_form(count length, count along, count across, const float *ONLY bend, const float *ONLY half,
                 const double *ONLY between, float *ONLY diagonal, float *ONLY beside) {
#define WEIGHT(cell) ((between[cell] + between[(cell) - across]) / 6)
    for (count n = 0; n < length; n++) {
        const count m = n + along;
        diagonal[n] = bend[n] + bend[m] + WEIGHT(n) * half[n] * half[n] + WEIGHT(m) * half[m] * half[m];
        beside[n] = (between[n] * half[n] * half[n + across] + between[m] * half[m] * half[m + across]) / 6;
    }
}

/* The fluxes p, plus the conductance times half the derivative of two further energies: 2 skew (sum p)(sum q) in each
 * cell, where q are the fluxes along the other axis; and the defect's form. */
static inline void correct(count length, count along, count across, const double *ONLY conductance,
                           const float *ONLY skew, const float *ONLY diagonal, const float *ONLY beside,
                           const float *ONLY bend, const double *ONLY p, const double *ONLY q, double *ONLY flux) {
#define SKEW (skew[n] * (q[n] + q[n - across]) + skew[n + along] * (q[n + along] + q[n + along - across]))
#define DEFECT (diagonal[n] * p[n] - bend[n] * p[n - along] - bend[n + along] * p[n + along] \
                - beside[n] * p[n + across] - beside[n - across] * p[n - across])
    if (skew && bend) for (count n = 0; n < length; n++) flux[n] = p[n] + conductance[n] * (SKEW + DEFECT);
    else if (skew) for (count n = 0; n < length; n++) flux[n] = p[n] + conductance[n] * SKEW;
    else for (count n = 0; n < length; n++) flux[n] = p[n] + conductance[n] * DEFECT;
}

static inline void plain(count length, count step, const double *ONLY conductance, const double *ONLY w, double *ONLY flux) {
    for (count n = 0; n < length; n++) flux[n] = conductance[n] * (w[n] - w[n + step]);
}

static inline void divergence(count length, count stride, const double *ONLY fx, const double *ONLY fy,
                              const double *ONLY local, const double *ONLY w, double *ONLY result) {
    for (count n = 0; n < length; n++) result[n] = fx[n] - fx[n - 1] + fy[n] - fy[n - stride] + (local ? local[n] * w[n] : 0);
}

/* With drift, a flux is conductance ((1 + tilt) w here - (1 - tilt) w there). This adds the tilt's part. */
static inline void carry(count length, count step, const double *ONLY conductance, const float *ONLY tilt,
                         const double *ONLY w, double *ONLY flux) {
    for (count n = 0; n < length; n++) flux[n] += conductance[n] * tilt[n] * (w[n] + w[n + step]);
}

/* The defect's `bend` term is a flux like any other, so it is tilted too. */
static inline void carry_bend(count length, count along, count transposed, const double *ONLY conductance,
                              const float *ONLY tilt, const float *ONLY bend, const double *ONLY p, double *ONLY flux) {
#define SPREAD(n) (bend[n] * (p[n] - p[(n) - along]))
#define GATHERED(n) (bend[n] * (tilt[n] * p[n] + tilt[(n) - along] * p[(n) - along]))
    if (transposed) for (count n = 0; n < length; n++) flux[n] += conductance[n] * (GATHERED(n) - GATHERED(n + along));
    else for (count n = 0; n < length; n++) flux[n] += conductance[n] * tilt[n] * (SPREAD(n) + SPREAD(n + along));
}

/* The transpose of `carry`, for both axes. */
static inline void gather(count length, count stride, const float *ONLY tx, const float *ONLY ty, const double *ONLY fx,
                          const double *ONLY fy, double *ONLY result) {
    for (count n = 0; n < length; n++)
        result[n] += tx[n] * fx[n] + tx[n - 1] * fx[n - 1] + ty[n] * fy[n] + ty[n - stride] * fy[n - stride];
}

/* As five_point, with the fluxes tilted by drift, and corrected for skew or for the defect; what is not wanted is null.
 * `tilt` holds two grids, along the rows and along the columns. With it, the product may be `transposed`.
 * `defect` holds six grids of `size` cells: the diagonal, beside and bend along the rows, then along the columns.
 * It takes `band` rows at a time, whose fluxes stay in the cache: `work` holds 4 (band + 5) stride numbers. */
void corrected(count run_count, const count *runs, count stride, count size, count band, const double *east,
               const double *south, const float *skew, const float *defect, const float *tilt, count transposed,
               const double *w, const double *local, double *work, double *result) {
#define PART(index) (defect ? defect + (index) * size + origin : 0)
    FLUSH_TO_ZERO;
    const count room = (band + 5) * stride;
    double *qx = work + 2 * stride, *qy = qx + room, *fx = skew || defect ? qy + room : qx, *fy = fx + room;
    for (count run = 0, v = 0; run < run_count;) {
        /* Fluxes are kept relative to `origin`, the start of the row above the band. */
        const count origin = (runs[2 * run] / stride - 1) * stride, first = run, before = origin - stride - 1;
        while (run < run_count && runs[2 * run] < origin + (band + 1) * stride) run++;
        const count length = (runs[2 * run - 2] / stride + 1) * stride - origin;
        const float *slant = skew ? skew + origin : 0;
        plain(length + 2 * stride + 2, 1, east + before, w + before, qx - stride - 1);
        plain(length + 2 * stride + 2, stride, south + before, w + before, qy - stride - 1);
        if (tilt && !transposed) {
            carry(length + 2 * stride + 2, 1, east + before, tilt + before, w + before, qx - stride - 1);
            carry(length + 2 * stride + 2, stride, south + before, tilt + size + before, w + before, qy - stride - 1);
        }
        if (skew || defect) {
            correct(length, 1, stride, east + origin, slant, PART(0), PART(1), PART(2), qx, qy, fx);
            correct(length, stride, 1, south + origin, slant, PART(3), PART(4), PART(5), qy, qx, fy);
        }
        if (tilt && defect) {
            carry_bend(length, 1, transposed, east + origin, tilt + origin, PART(2), qx, fx);
            carry_bend(length, stride, transposed, south + origin, tilt + size + origin, PART(5), qy, fy);
        }
        for (count each = first; each < run; v += runs[2 * each++ + 1]) {
            const count n = runs[2 * each] - origin;
            divergence(runs[2 * each + 1], stride, fx + n, fy + n, local ? local + v : 0, w + origin + n, result + v);
            if (tilt && transposed)
                gather(runs[2 * each + 1], stride, tilt + origin + n, tilt + size + origin + n, fx + n, fy + n, result + v);
        }
    }
    RESTORE_MODE;
}

/* Multigrid, in single precision. */

#define INFLOW(x, n) (east[n] * x[n + 1] + east[n - 1] * x[n - 1] + south[n] * x[n + stride] + south[n - stride] * x[n - stride])

/* One row, one colour. Both colours are computed and one is kept, since that vectorises. */
static void relax_row(count stride, int colour, const float *ONLY east, const float *ONLY south,
                      const float *ONLY inverse, const float *ONLY b, float *ONLY x, float *ONLY work) {
    for (int n = 0; n < stride; n++) {
        const float relaxed = inverse[n] * (b[n] + INFLOW(x, n));
        work[n] = (n & 1) == colour ? relaxed : x[n];
    }
    memcpy(x, work, stride * sizeof *x);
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
             const float *ONLY coarse, float *ONLY work, float *ONLY x) {
    for (count row = 0; row < rows; row++) {
        if (row % 2 == 0)
            for (count i = 0; i < (columns + 1) / 2; i++) work[2 * i] = work[2 * i + 1] = coarse[row / 2 * coarse_stride + i];
        for (count i = 0; i < columns; i++) x[row * stride + i] += member[row * stride + i] * work[i];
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
