/* The inner loops of the search, on rows of 16-bit samples. Each has a portable form, which defines it, and an AVX2
 * form that gives the same bits. Sums saturate. A gain is in units of 2^-15, and is odd: then no product lies halfway
 * between two integers, and rounding has no bias for wide boxcars to add up. */
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__) && !defined(SPS_PORTABLE)
#include <immintrin.h>
#define HAS_X86 1
#define AVX2 __attribute__((target("avx2")))
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)
#define CHOOSE(name, ...) (avx2 ? name##_avx2(__VA_ARGS__) : name##_portable(__VA_ARGS__))
static inline int has_avx2(void) { return __builtin_cpu_supports("avx2") != 0; }
#else
#define CHOOSE(name, ...) ((void)avx2, name##_portable(__VA_ARGS__))
static inline int has_avx2(void) { return 0; }
#endif

#define RUN 128          /* samples that are summed at a time */
#define ROOT_HALF 23171  /* the gain that keeps the noise of a sum of two as it was */

static inline int16_t saturated(int32_t x) { return x > INT16_MAX ? INT16_MAX : x < INT16_MIN ? INT16_MIN : x; }

static inline int16_t plus(int16_t a, int16_t b) {
    /* Written in 16 bits throughout, which compilers turn into vector code. */
    int16_t most = INT16_MAX - (a > 0 ? a : 0), least = INT16_MIN - (a < 0 ? a : 0);
    b = b < most ? b : most;
    return a + (b > least ? b : least);
}

static inline void add_rows_portable(int16_t *out, int16_t *const *rows, int n_rows, ptrdiff_t n, int gain, int far) {
    (void)far;
    for (ptrdiff_t t = 0; t < n; t += RUN) {
        int16_t sum[RUN] = {0};
        for (int row = 0; row < n_rows; row++)
            for (int i = 0; i < RUN; i++) sum[i] = plus(sum[i], rows[row][t + i]);
        for (int i = 0; i < RUN; i++) out[t + i] = gain ? (sum[i] * (int16_t)gain + (1 << 14)) >> 15 : sum[i];
    }
}

static inline void add_twins_portable(int16_t *const *out, int16_t *const *rows, int n_rows, int n_shared, ptrdiff_t n,
                                      int gain, int far) {
    (void)n_shared;
    for (int twin = 0; twin < 2; twin++) add_rows_portable(out[twin], rows + twin * n_rows, n_rows, n, gain, far);
}

static inline void halve_portable(int16_t *out, const int16_t *x, ptrdiff_t n_out) {
    for (ptrdiff_t t = 0; t < n_out; t++) out[t] = saturated(((x[2 * t] + x[2 * t + 1]) * ROOT_HALF + (1 << 14)) >> 15);
}

static inline ptrdiff_t next_crossing_portable(const int16_t *x, ptrdiff_t t, ptrdiff_t n, const int16_t *cuts) {
    for (; t < n; t += 16) {
        int16_t any = 0;
        for (int i = 0; i < 16; i++) {
            const int16_t *end = x + t + i;
            int16_t two = plus(end[0], end[-1]), three = plus(two, end[-2]), four = plus(three, end[-3]);
            any |= (end[0] > cuts[0]) | (two > cuts[1]) | (three > cuts[2]) | (four > cuts[3]);
        }
        if (any) break;
    }
    return t;
}

#ifdef HAS_X86
#define EACH_VECTOR _Pragma("GCC unroll 8") for (int i = 0; i < RUN / 16; i++)
#define IN_REGISTERS AVX2 static inline __attribute__((always_inline))

IN_REGISTERS void add_run(__m256i *sum, int16_t *const *rows, int first, int stop, ptrdiff_t t) {
    for (int row = first; row < stop; row++) {
        const int16_t *x = rows[row] + t;
        __asm__("" : "+r"(x)); /* or the compiler keeps each vector's offset in a register of its own */
        EACH_VECTOR sum[i] = _mm256_adds_epi16(sum[i], LOAD(x + 16 * i));
    }
}

IN_REGISTERS void store_run(int16_t *out, __m256i *sum, int gain, int far) {
    if (gain) EACH_VECTOR sum[i] = _mm256_mulhrs_epi16(sum[i], _mm256_set1_epi16(gain));
    if (far) {
        EACH_VECTOR _mm256_stream_si256((__m256i *)(out + 16 * i), sum[i]);
    } else {
        EACH_VECTOR STORE(out + 16 * i, sum[i]);
    }
}

AVX2 static inline void add_rows_avx2(int16_t *out, int16_t *const *rows, int n_rows, ptrdiff_t n, int gain, int far) {
    for (ptrdiff_t t = 0; t < n; t += RUN) {
        __m256i sum[RUN / 16];
        EACH_VECTOR sum[i] = LOAD(rows[0] + t + 16 * i);
        add_run(sum, rows, 1, n_rows, t);
        store_run(out + t, sum, gain, far);
    }
    if (far) _mm_sfence();
}

AVX2 static inline void add_twins_avx2(int16_t *const *out, int16_t *const *rows, int n_rows, int n_shared, ptrdiff_t n,
                                       int gain, int far) {
    for (ptrdiff_t t = 0; t < n; t += RUN) {
        __m256i shared[RUN / 16], sum[RUN / 16];
        EACH_VECTOR shared[i] = LOAD(rows[0] + t + 16 * i);
        add_run(shared, rows, 1, n_shared, t);
        EACH_VECTOR sum[i] = shared[i];
        add_run(sum, rows, n_shared, n_rows, t);
        store_run(out[0] + t, sum, gain, far);
        add_run(shared, rows + n_rows, n_shared, n_rows, t);
        store_run(out[1] + t, shared, gain, far);
    }
    if (far) _mm_sfence();
}

/* Of x[0:8] and x[16:24], so that packing two of these puts the samples in order. */
AVX2 static inline __m256i scaled_pairs(const int16_t *x) {
    const __m256i low = _mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)x));
    const __m256i both = _mm256_inserti128_si256(low, _mm_loadu_si128((const __m128i *)(x + 16)), 1);
    const __m256i pairs = _mm256_madd_epi16(both, _mm256_set1_epi16(ROOT_HALF));
    return _mm256_srai_epi32(_mm256_add_epi32(pairs, _mm256_set1_epi32(1 << 14)), 15);
}

AVX2 static inline void halve_few(int16_t *out, const int16_t *x, ptrdiff_t n_out) {
    for (ptrdiff_t t = 0; t < (n_out & 15); t++) {
        __asm__(""); /* vector code for so few samples would cost more to choose than to run */
        out[t] = saturated(((x[2 * t] + x[2 * t + 1]) * ROOT_HALF + (1 << 14)) >> 15);
    }
}

AVX2 static inline void halve_avx2(int16_t *out, const int16_t *x, ptrdiff_t n_out) {
    ptrdiff_t t = 0;
    _Pragma("GCC unroll 2") for (; t + 16 <= n_out; t += 16)
        STORE(out + t, _mm256_packs_epi32(scaled_pairs(x + 2 * t), scaled_pairs(x + 2 * t + 8)));
    if (t < n_out) halve_few(out + t, x + 2 * t, n_out - t);
}

/* Whether a boxcar of 1 to 4 samples that ends in x[0:16] exceeds its cut. */
AVX2 static inline int crosses(const int16_t *x, const __m256i *cuts) {
    __m256i sum = LOAD(x), any = _mm256_cmpgt_epi16(sum, cuts[0]);
    for (int i = 1; i < 4; i++) {
        sum = _mm256_adds_epi16(sum, LOAD(x - i));
        any = _mm256_or_si256(any, _mm256_cmpgt_epi16(sum, cuts[i]));
    }
    return _mm256_movemask_epi8(any);
}

/* Whether a sample of x[0:64], or a pair that ends there, exceeds its limit. */
AVX2 static inline int is_suspect(const int16_t *x, __m256i most_single, __m256i most_pair) {
    __m256i single = LOAD(x), pair = _mm256_adds_epi16(single, LOAD(x - 1));
    for (int t = 16; t < 64; t += 16) {
        const __m256i next = LOAD(x + t);
        single = _mm256_max_epi16(single, next);
        pair = _mm256_max_epi16(pair, _mm256_adds_epi16(next, LOAD(x + t - 1)));
    }
    const __m256i any = _mm256_or_si256(_mm256_cmpgt_epi16(single, most_single), _mm256_cmpgt_epi16(pair, most_pair));
    return _mm256_movemask_epi8(any);
}

AVX2 static inline ptrdiff_t next_crossing_avx2(const int16_t *x, ptrdiff_t t, ptrdiff_t n, const int16_t *cuts) {
    __m256i cut[4];
    for (int i = 0; i < 4; i++) cut[i] = _mm256_set1_epi16(cuts[i]);
    /* Three samples are a pair and a single, and four are two pairs. So no boxcar crosses while singles and pairs keep
     * to these limits, which is half the work to tell. At S/N 5, noise passes them once in 3,000 samples. */
    const int pair = cuts[1] < cuts[3] / 2 ? cuts[1] : cuts[3] / 2;
    const int single = cuts[0] < cuts[2] - pair ? cuts[0] : cuts[2] - pair;
    const __m256i most_single = _mm256_set1_epi16(single), most_pair = _mm256_set1_epi16(pair);
    while (t < n && !crosses(x + t, cut)) { /* the first boxcars reach back to samples that may be over the limits */
        while (t + 63 <= n && !is_suspect(x + t + 1, most_single, most_pair)) t += 64;
        for (const ptrdiff_t stop = t + 64 < n ? t + 64 : n; t < stop; t += 16)
            if (crosses(x + t, cut)) return t;
    }
    return t;
}
#endif

/* Sum rows and apply a gain, unless that is 0. `n` is rounded up to a multiple of RUN.
 * A `far` output is not needed soon, and bypasses the cache. It must be aligned to 32 bytes. */
static inline void add_rows(int avx2, int16_t *out, int16_t *const *rows, int n_rows, ptrdiff_t n, int gain,
                            int far) {
    CHOOSE(add_rows, out, rows, n_rows, n, gain, far);
}

/* The same for two outputs. Each has `n_rows`, of which the first `n_shared`, at least one, are the same for both. */
static inline void add_twins(int avx2, int16_t *const *out, int16_t *const *rows, int n_rows, int n_shared, ptrdiff_t n,
                             int gain, int far) {
    CHOOSE(add_twins, out, rows, n_rows, n_shared, n, gain, far);
}

/* Sum pairs of samples, and divide by the root of two. */
static inline void halve(int avx2, int16_t *out, const int16_t *x, ptrdiff_t n_out) { CHOOSE(halve, out, x, n_out); }

/* The first of t, t + 16, ... within 16 samples of which a boxcar of 1 to 4 samples ends that exceeds its cut; or
 * at least `n`. Reads from x[t - 3] to x[n + 14]. No cut may be negative. */
static inline ptrdiff_t next_crossing(int avx2, const int16_t *x, ptrdiff_t t, ptrdiff_t n, const int16_t *cuts) {
    return CHOOSE(next_crossing, x, t, n, cuts);
}
