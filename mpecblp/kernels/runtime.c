/* What generated kernels call: products and inverses of matrices that fit in cache.
   BLAS spends most of its time on such sizes in packing and dispatch. */

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#if defined(__AVX512F__) || defined(__aarch64__)
#define ACROSS 4 /* vectors of a block's row; four such rows must fit in the registers */
#else
#define ACROSS 3
#endif
#define WIDTH (ACROSS * LANES)
#define DEPTH 128
#define PANEL 32

typedef long long size;
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef size mask __attribute__((vector_size(8 * LANES)));
typedef struct { const double *at; size down, across; } view;

#define AT(p) (*(vector *)(p))
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline))

INLINE double total(vector v) {
    UNROLLED(i, LANES / 2) v[i] += v[i + LANES / 2];
    UNROLLED(i, LANES / 4) v[i] += v[i + LANES / 4];
    UNROLLED(i, LANES / 8) v[i] += v[i + LANES / 8];
    return v[0];
}

/* Up to four rows of a, each times `columns` columns of b, where both run along k >= LANES. */
INLINE void dots(size rows, int columns, size k, view a, view b, double *c, size step, int add) {
    vector sums[4][ACROSS] = {0}, left[4];
    const double *row[4];
    UNROLLED(i, 4) row[i] = a.at + LEAST(i, rows - 1) * a.down;
    size p = 0;
    for (; p + LANES <= k; p += LANES) {
        UNROLLED(i, 4) left[i] = AT(row[i] + p);
        UNROLLED(j, columns) {
            vector right = AT(b.at + j * b.across + p);
            UNROLLED(i, 4) sums[i][j] += left[i] * right;
        }
    }
    if (p < k) { /* the last vector overlaps the one before, whose lanes are blanked */
        mask fresh;
        UNROLLED(i, LANES) fresh[i] = k - LANES + i < p ? 0 : -1;
        p = k - LANES;
        UNROLLED(i, 4) left[i] = (vector)((mask)AT(row[i] + p) & fresh);
        UNROLLED(j, columns) UNROLLED(i, 4) sums[i][j] += left[i] * AT(b.at + j * b.across + p);
    }
    UNROLLED(i, 4) UNROLLED(j, columns)
        if (i < rows) c[i * step + j] = total(sums[i][j]) + (add ? c[i * step + j] : 0);
}

static void by_dots(size m, size n, size k, view a, view b, double *c, size step, int lower, int add) {
    for (size i = 0; i < m; i += 4)
        for (size j = 0, last = lower ? LEAST(i + 4, n) : n; j < last; j += ACROSS) {
            view left = {a.at + i * a.down, a.down, 1}, right = {b.at + j * b.across, 1, b.across};
            double *out = c + i * step + j;
            switch (LEAST(last - j, ACROSS)) {
            case 1: dots(m - i, 1, k, left, right, out, step, add); break;
            case 2: dots(m - i, 2, k, left, right, out, step, add); break;
            case 3: dots(m - i, 3, k, left, right, out, step, add); break;
            default: dots(m - i, ACROSS, k, left, right, out, step, add);
            }
        }
}

/* `rows` rows of c, `across` vectors wide, as sums of multiples of the rows of b. */
INLINE void sweep(int rows, int across, size k, view a, view b, double *c, size step, int add) {
    vector sums[4][ACROSS] = {0};
    if (add) UNROLLED(i, rows) UNROLLED(j, across) sums[i][j] = AT(c + i * step + j * LANES);
    for (size p = 0; p < k; p++)
        UNROLLED(i, rows) UNROLLED(j, across)
            sums[i][j] += a.at[i * a.down + p * a.across] * AT(b.at + p * b.down + j * LANES);
    UNROLLED(i, rows) UNROLLED(j, across) AT(c + i * step + j * LANES) = sums[i][j];
}

static void strip(size m, size width, size k, view a, view b, double *c, size step, int add) {
#define SWEEP(rows) \
    for (; m >= rows; m -= rows, a.at += rows * a.down, c += rows * step) \
        if (width == WIDTH) sweep(rows, ACROSS, k, a, b, c, step, add); \
        else sweep(rows, 1, k, a, b, c, step, add);
    SWEEP(4) SWEEP(2) SWEEP(1)
}

/* c = a b, or c += a b. A strip of b is copied where it is not made of whole vectors. */
static void by_sweeps(size m, size n, size k, view a, view b, double *c, size step, int adding) {
    _Alignas(64) double packed[DEPTH * WIDTH], edge[DEPTH * LANES];
    for (size p = 0; p < k; p += DEPTH)
        for (size j = 0, width; j < n; j += width) {
            width = n - j >= WIDTH ? WIDTH : LANES;
            size depth = LEAST(DEPTH, k - p), real = LEAST(width, n - j);
            view left = {a.at + p * a.across, a.down, a.across};
            view right = {b.at + p * b.down + j * b.across, b.down, 1};
            int add = adding || p;
            if (b.across != 1 || real < width || m >= 8 * WIDTH) {
                for (size l = 0; l < width; l++)
                    for (size q = 0; q < depth; q++)
                        packed[q * width + l] = l < real ? right.at[q * b.down + l * b.across] : 0;
                right = (view){packed, width, 1};
            }
            if (real == width) strip(m, width, depth, left, right, c + j, step, add);
            for (size i = 0; real < width && i < m; i += DEPTH, left.at += DEPTH * a.down) {
                strip(LEAST(DEPTH, m - i), width, depth, left, right, edge, LANES, 0);
                for (size r = i; r < LEAST(i + DEPTH, m); r++)
                    for (size l = 0; l < real; l++)
                        c[r * step + j + l] = edge[(r - i) * LANES + l] + (add ? c[r * step + j + l] : 0);
            }
        }
}

/* The same for a sparse `a`, such as the weights between firms. Returns 0 if it is not one. */
static int by_nonzeros(size m, size n, size k, view a, view b, double *c, size step) {
    size count = 0;
    for (size i = 0; i < m && count < m + k; i++)
        for (size p = 0; p < k; p++) count += a.at[i * a.down + p * a.across] != 0;
    if (count >= m + k) return 0;
    for (size i = 0; i < m; i++) {
        double *restrict out = c + i * step;
        for (size j = 0; j < n; j++) out[j] = 0;
        for (size p = 0; p < k; p++) {
            const double factor = a.at[i * a.down + p * a.across], *restrict in = b.at + p * b.down;
            if (factor == 0) continue;
#pragma omp simd
            for (size j = 0; j < n; j++) out[j] += factor * in[j];
        }
    }
    return 1;
}

/* c = a b or c += a b, where a is m by k, b is k by n, and the rows of c are `step` apart. */
void product(size m, size n, size k, view a, view b, double *c, size step, int symmetric, int add) {
    if (k == 0)
        for (size i = 0; !add && i < m * n; i++) c[i / n * step + i % n] = 0;
    else if (a.across == 1 && b.down == 1 && k >= (n < WIDTH ? LANES : WIDTH) && LEAST(m, n) < 64)
        by_dots(m, n, k, a, b, c, step, symmetric, add);
    else if (symmetric)
        for (size j = 0; j < n; j += WIDTH) {
            view left = {a.at + j * a.down, a.down, a.across}, right = {b.at + j * b.across, b.down, b.across};
            by_sweeps(m - j, LEAST(WIDTH, n - j), k, left, right, c + j * step + j, step, add);
        }
    else if (n == 1 && step == 1)
        by_sweeps(1, m, k, (view){b.at, 0, b.down}, (view){a.at, a.across, a.down}, c, m, add);
    else if (add || b.across != 1 || n < 4 * LANES || LEAST(m, k) < 32 || !by_nonzeros(m, n, k, a, b, c, step))
        by_sweeps(m, n, k, a, b, c, step, add);
    for (size first = 0; symmetric && first < n; first += 8) /* only the lower half was computed */
        for (size i = first; i < n; i++)
            for (size j = first; j < LEAST(first + 8, i); j++) c[j * step + i] = c[i * step + j];
}

/* Gauss-Jordan elimination with row pivots on `width` columns of a, which `panel` holds. */
static int eliminate(size n, size first, size width, double *a, double *panel, size *pivots) {
    for (size j = 0; j < width; j++) {
        size row = first + j, best = row;
        for (size i = row + 1; i < n; i++)
            if (__builtin_fabs(panel[i * PANEL + j]) > __builtin_fabs(panel[best * PANEL + j])) best = i;
        double pivot = panel[best * PANEL + j];
        if (!(__builtin_fabs(pivot) > 0)) return 0;
        pivots[row] = best;
        for (size l = 0; best != row && l < n + PANEL; l++) {
            double *at = l < n ? a + l : panel + l - n;
            size down = l < n ? n : PANEL;
            double kept = at[row * down];
            at[row * down] = at[best * down], at[best * down] = kept;
        }
        vector scaled[PANEL / LANES], others[PANEL / LANES] = {0};
        panel[row * PANEL + j] = 1;
        UNROLLED(v, PANEL / LANES) {
            scaled[v] = AT(panel + row * PANEL + v * LANES) * (1 / pivot);
            UNROLLED(l, LANES) others[v][l] = v * LANES + l != j;
        }
        for (size i = 0; i < n; i++) {
            double *at = panel + i * PANEL, factor = at[j];
            UNROLLED(v, PANEL / LANES)
                AT(at + v * LANES) = AT(at + v * LANES) * others[v] - factor * scaled[v];
        }
        UNROLLED(v, PANEL / LANES) AT(panel + row * PANEL + v * LANES) = scaled[v];
    }
    return 1;
}

/* Invert `count` matrices in place, and return 0 if one is singular. `spare` has 65 n numbers. */
int invert(size count, size n, double *a, double *spare) {
    double *panel = spare, *rows = spare + PANEL * n;
    size *pivots = (size *)(rows + PANEL * n);
    for (; count--; a += n * n) {
        for (size first = 0; first < n; first += PANEL) {
            size width = LEAST(PANEL, n - first);
            for (size i = 0; i < n; i++)
                for (size l = 0; l < PANEL; l++) panel[i * PANEL + l] = l < width ? a[i * n + first + l] : 0;
            if (!eliminate(n, first, width, a, panel, pivots)) return 0;
            if (width < n) { /* the other columns take the same row operations, all at once */
                for (size l = 0; l < width * n; l++) rows[l] = a[first * n + l], a[first * n + l] = 0;
                by_sweeps(n, n, width, (view){panel, PANEL, 1}, (view){rows, n, 1}, a, n, 1);
            }
            for (size i = 0; i < n; i++)
                for (size l = 0; l < width; l++) a[i * n + first + l] = panel[i * PANEL + l];
        }
        for (size j = n; j--;)
            for (size i = 0; pivots[j] != j && i < n; i++) {
                double kept = a[i * n + j];
                a[i * n + j] = a[i * n + pivots[j]], a[i * n + pivots[j]] = kept;
            }
    }
    return 1;
}

static double longest(size n, const double *x) {
    double most = 0;
    for (size i = 0; i < n; i++) most = __builtin_fabs(x[i]) <= most ? most : most != most ? most : __builtin_fabs(x[i]);
    return most;
}

static double spread(size n, const double *c) {
    double high = 0, low = 0, sum = 0;
    for (size i = 0; i < n; i++) high = c[i] > high ? c[i] : high, low = c[i] < low ? c[i] : low, sum += c[i];
    return sum == sum ? high - low : __builtin_inf();
}

/* The steps of `newton` in markets/inversion.py that need no new Jacobian, a market at a time.

   `run` evaluates `trial_c` at `anchor` + `shift`. A market's state is 0 when it is done, 1 while
   its inverse serves, and 2 once that is stale. `limits` holds the tolerance, the rounding floor
   for each unit of y, the reach of a shift, and the slowest rate. Returns the most steps taken. */
size glide(void (*run)(const size *, size, size), const size *table, size markets, size n, size most,
           const double *limits, const double *radius, const double *anchor, double *shift,
           const double *trial_c, double *y, double *c, double *inverse, size *state, double *spare) {
    double *step = spare, *change = spare + n, *implied = spare + 2 * n, *across = spare + 3 * n;
    size taken = 0;
    for (size t = 0; t < markets; t++, anchor += n, shift += n, trial_c += n, y += n, c += n, inverse += n * n) {
        view h = {inverse, n, 1};
        double norm = spread(n, c);
        for (size count = 1; state[t] == 1 && count <= most; count++) {
            double floor = limits[1] * (1 + longest(n, y));
            if (norm <= limits[0] || norm <= floor) { state[t] = 0; break; }
            product(n, 1, n, h, (view){c, 1, 1}, step, 1, 0, 0);
            double length = longest(n, step), part = length > radius[t] ? radius[t] / length : 1;
            for (size i = 0; i < n; i++) step[i] *= -part, shift[i] = y[i] + step[i] - anchor[i];
            if (!(longest(n, shift) < limits[2])) break;
            run(table, t, t + 1);
            taken = count > taken ? count : taken;
            double trial_norm = spread(n, trial_c), ratio = trial_norm / norm;
            if (ratio <= 1) {
                for (size i = 0; i < n; i++) y[i] += step[i], change[i] = trial_c[i] - c[i], c[i] = trial_c[i];
                norm = trial_norm;
            }
            if (!(ratio <= limits[3])) state[t] = ratio < 0.5 || norm > 10 * floor ? 2 : 0;
            if (state[t] != 1 || norm <= 1000 * floor) continue;
            product(n, 1, n, h, (view){change, 1, 1}, implied, 1, 0, 0);
            double scale = 0, squares = 0;
            for (size i = 0; i < n; i++) scale += step[i] * implied[i], squares += step[i] * step[i];
            if (!(scale > 0.1 * squares)) continue;
            product(1, n, n, (view){step, 0, 1}, h, across, n, 0, 0);
            for (size i = 0; i < n; i++) {
                double factor = (step[i] - implied[i]) / scale, *restrict row = inverse + i * n;
#pragma omp simd
                for (size j = 0; j < n; j++) row[j] += factor * across[j];
            }
        }
    }
    return taken;
}

/* The steps of `inversion.contraction` within the reach of the anchor, market by market, with the
   arguments of `glide`. `left` counts down the steps that each market may still take. */
size contract(void (*run)(const size *, size, size), const size *table, size markets, size n,
              const double *limits, const double *damping, const double *anchor, double *shift,
              const double *trial_c, double *y, double *c, size *left) {
    size taken = 0;
    for (size t = 0; t < markets; t++, damping += n, anchor += n, shift += n, trial_c += n, y += n, c += n) {
        for (size count = 1; left[t] > 0; count++, left[t]--) {
            double norm = longest(n, c);
            if (norm <= limits[0] || norm <= limits[1] * (1 + longest(n, y))) break;
            for (size i = 0; i < n; i++) shift[i] = y[i] - damping[i] * c[i] - anchor[i];
            if (!(longest(n, shift) < limits[2])) break;
            run(table, t, t + 1);
            for (size i = 0; i < n; i++) y[i] -= damping[i] * c[i], c[i] = trial_c[i];
            taken = count > taken ? count : taken;
        }
    }
    return taken;
}
