/* The start of every generated kernel. exp and log have no branches, so that loops vectorise. */

typedef long long size;
typedef unsigned long long bits;
typedef struct { const double *at; size down, across; } view;
typedef void (*multiply)(size, size, size, view, view, double *, size, int, int);
typedef union { double number; bits pattern; } cast;

#define INLINE static inline __attribute__((always_inline))
#define ROUNDER 0x1.8p52 /* adding it leaves the nearest whole number in the last bits */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33

#define CACHE 65536 /* numbers that a tile's arrays may hold between them */

/* How many agents to take at a time, in whole strips of the runtime's products. */
INLINE size tile_of(size per_agent, size agents) {
    size tile = CACHE / per_agent / 32 * 32;
    tile = tile < 64 ? 64 : tile;
    return agents < tile + tile / 2 ? agents : tile;
}

/* The column of the one in a row of indicators. */
INLINE size group_of(const double *row, size groups) {
    size found = 0;
#pragma omp simd reduction(+: found)
    for (size g = 0; g < groups; g++) found += row[g] != 0 ? g : 0;
    return found < groups ? found : 0;
}

INLINE double larger(double a, double b) { return (a > b) | (a != a) ? a : b; }

INLINE double two_to(double rounded) {
    return (cast){.pattern = ((cast){rounded}.pattern + 1023) << 52}.number;
}

INLINE double exponential(double x) {
    x = x < -746 ? -746 : x;
    x = x > 710 ? 710 : x;
    double n = (x * 0x1.71547652b82fep0 + ROUNDER) - ROUNDER, half = n * 0.5 + ROUNDER;
    double r = x - n * LN2_HIGH - n * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    /* Taylor's series to r^13, for |r| <= log(2) / 2, in parts that do not wait for each other */
    double low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
    double middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
    double high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    double series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return series * two_to(half) * two_to(n - (half - ROUNDER) + ROUNDER); /* so it may underflow */
}

INLINE double logarithm(double x) {
    double lift = x < 0x1p-1022 ? 0x1p54 : 1, lifted = x < 0x1p-1022 ? 54 : 0;
    bits root_half = 0x3fe6a09e667f3bcd, shifted = (cast){x * lift}.pattern + (0x3ff0000000000000 - root_half);
    double n = (cast){.pattern = shifted >> 52 | 0x4330000000000000}.number - (0x1p52 + 1023) - lifted;
    double f = (cast){.pattern = (shifted & 0xfffffffffffff) + root_half}.number - 1;
    /* log(1 + f) = 2 atanh(s) = f - s (f - tail), for 1 + f within a factor of sqrt(2) of one */
    double s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = 2. / 3 + z * (2. / 5) + z2 * (2. / 7 + z * (2. / 9));
    double middle = 2. / 11 + z * (2. / 13) + z2 * (2. / 15 + z * (2. / 17));
    double tail = z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21))));
    double found = n * LN2_HIGH + (f - (s * (f - tail) - n * LN2_LOW));
    found = x < __builtin_inf() ? found : x;
    found = x == 0 ? -__builtin_inf() : found;
    return x < 0 ? __builtin_nan("") : found;
}
