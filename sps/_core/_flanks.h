/* A boxcar is measured against its flanks: the N_FLANK sums of STRIDE samples that lie on each side of it. */
#include "_vectors.h"

#define N_FLANK 8
#define STRIDE 4
#define FLANK (N_FLANK * STRIDE)

#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))
#define ORDER(a, b) { const float low = LESSER(a, b); b = GREATER(a, b); a = low; }

/* The median of x[0:8], without branches, so that a loop over it becomes vector code. */
INLINE float flank_median(const float *x) {
    float a = x[0], b = x[1], c = x[2], d = x[3], e = x[4], f = x[5], g = x[6], h = x[7];
    ORDER(a, b) ORDER(c, d) ORDER(a, c) ORDER(b, d) ORDER(b, c)
    ORDER(e, f) ORDER(g, h) ORDER(e, g) ORDER(f, h) ORDER(f, g)
    /* Of two sorted runs that are laid against each other, the lesser of each pair make up the lower half. */
    ORDER(a, h) ORDER(b, g) ORDER(c, f) ORDER(d, e)
    return (GREATER(GREATER(a, b), GREATER(c, d)) + LESSER(LESSER(e, f), LESSER(g, h))) / 2;
}

/* The level between two flanks' medians, whose terms have the noise `sigma`. It is taken as zero while noise could
 * explain it, which is up to 1.5 times its own error of 0.29 sigma. White noise then costs under 1% of S/N, not 4%. */
INLINE float level_between(float left, float right, float sigma) {
    const float level = (left + right) / 2, doubt = 0.19f * sigma * sigma;
    return level * (1 - doubt / GREATER(level * level, doubt));
}

/* How far the boxcar that ends at sums[0] stands above its valleys: on each side, the lower of the next two boxcars. */
INLINE int32_t prominence_of(const int32_t *sums, int width) {
    return sums[0] - GREATER(LESSER(sums[-width], sums[-2 * width]), LESSER(sums[width], sums[2 * width]));
}

#define MARGIN (2 * WIDEST) /* of boxcars, on each side of a chunk */
typedef int32_t Sums[WIDEST][MARGIN + CHUNK + MARGIN];

/* Sum the boxcars of each width that end around x[0:n]. Set bit `width - 1` of a mark where one that ends there is
 * higher than those a sample to each side, and more prominent than its `least`. */
INLINE void mark_summits_body(const int16_t *restrict x, int n, const int32_t *least, Sums sums,
                              int32_t *restrict marks) {
    for (int t = 0; t < n + 2 * MARGIN; t++) {
        int32_t total = 0;
        for (int i = 0; i < WIDEST; i++) sums[i][t] = total += x[t - MARGIN - i];
    }
    for (int t = 0; t < n; t++) marks[t] = 0;
    for (int i = 0; i < WIDEST; i++) {
        const int32_t *own = sums[i] + MARGIN, lowest = least[i];
        if (lowest == INT32_MAX) continue;
        for (int t = 0; t < n; t++)
            marks[t] |= ((own[t] > own[t - 1]) & (own[t] >= own[t + 1]) & (prominence_of(own + t, i + 1) > lowest)) << i;
    }
}

static void mark_summits_portable(const int16_t *x, int n, const int32_t *least, Sums sums, int32_t *marks) {
    mark_summits_body(x, n, least, sums, marks);
}

#ifdef HAS_X86
AVX2 static void mark_summits_avx2(const int16_t *x, int n, const int32_t *least, Sums sums, int32_t *marks) {
    mark_summits_body(x, n, least, sums, marks);
}
#endif

static inline void mark_summits(int avx2, const int16_t *x, int n, const int32_t *least, Sums sums, int32_t *marks) {
    CHOOSE(mark_summits, x, n, least, sums, marks);
}
