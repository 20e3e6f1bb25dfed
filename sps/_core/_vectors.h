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
#define CHUNK 64         /* samples that are screened at a time */
#define WIDEST 4         /* samples in a boxcar. Wider ones are made of longer samples. */
#define ROOT_HALF 23171  /* the gain that keeps the noise of a sum of two as it was */

#define INLINE static inline __attribute__((always_inline))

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
    for (; t < n; t += CHUNK) {
        int32_t total = 0;
        for (int i = 0; i < CHUNK; i++) total += x[t + i];
        int16_t most[WIDEST], level = 0, any = 0;
        for (int i = 0; i < WIDEST; i++) {
            level = plus(level, total >> 6);
            most[i] = plus(level, cuts[i]) - 1 + (plus(level, cuts[i]) == INT16_MIN);
        }
        for (int i = 0; i < CHUNK; i++) {
            const int16_t *end = x + t + i;
            int16_t two = plus(end[0], end[-1]), three = plus(two, end[-2]), four = plus(three, end[-3]);
            any |= (end[0] > most[0]) | (two > most[1]) | (three > most[2]) | (four > most[3]);
        }
        if (any) break;
    }
    return t;
}

#ifdef HAS_X86
#define EACH_VECTOR _Pragma("GCC unroll 8") for (int i = 0; i < RUN / 16; i++)
#define IN_REGISTERS AVX2 INLINE

IN_REGISTERS void add_run(__m256i *sum, int16_t *const *rows, int first, int stop, ptrdiff_t t) {
    for (int row = first; row < stop; row++) {
        const int16_t *x = rows[row] + t;
        __asm__("" : "+r"(x)); /* or the compiler keeps each vector's offset in a register of its own */
        EACH_VECTOR sum[i] = _mm256_adds_epi16(sum[i], LOAD(x + 16 * i));
        /* The processor cannot follow so many rows at once by itself. */
        for (int line = 0; line < RUN; line += 32) __builtin_prefetch(x + 2 * RUN + line);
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

AVX2 static inline ptrdiff_t next_crossing_avx2(const int16_t *x, ptrdiff_t t, ptrdiff_t n, const int16_t *cuts) {
    const __m256i one = _mm256_set1_epi16(1);
    __m256i cut[WIDEST];
    for (int i = 0; i < WIDEST; i++) cut[i] = _mm256_set1_epi16(cuts[i]);
    for (; t < n; t += CHUNK) {
        __m256i highest[WIDEST], total = _mm256_setzero_si256();
        _Pragma("GCC unroll 4") for (int at = 0; at < CHUNK; at += 16) {
            __m256i sum = LOAD(x + t + at);
            total = _mm256_add_epi32(total, _mm256_madd_epi16(sum, one));
            _Pragma("GCC unroll 4") for (int i = 0; i < WIDEST; i++) {
                if (i) sum = _mm256_adds_epi16(sum, LOAD(x + t + at - i));
                highest[i] = at ? _mm256_max_epi16(highest[i], sum) : sum;
            }
        }
        __m128i half = _mm_add_epi32(_mm256_castsi256_si128(total), _mm256_extracti128_si256(total, 1));
        half = _mm_add_epi32(half, _mm_shuffle_epi32(half, _MM_SHUFFLE(1, 0, 3, 2)));
        half = _mm_add_epi32(half, _mm_shuffle_epi32(half, _MM_SHUFFLE(2, 3, 0, 1)));
        const __m256i mean = _mm256_broadcastw_epi16(_mm_srai_epi32(half, 6));
        __m256i level = _mm256_setzero_si256(), any = level;
        _Pragma("GCC unroll 4") for (int i = 0; i < WIDEST; i++) {
            level = _mm256_adds_epi16(level, mean);
            const __m256i most = _mm256_subs_epi16(_mm256_adds_epi16(level, cut[i]), one);
            any = _mm256_or_si256(any, _mm256_cmpgt_epi16(highest[i], most));
        }
        if (_mm256_movemask_epi8(any)) break;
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

/* The first of the chunks from t to n in which a boxcar ends that reaches its cut over the chunk's mean; or `n`.
 * There is a cut for each width. A boxcar that saturates reaches any. */
static inline ptrdiff_t next_crossing(int avx2, const int16_t *x, ptrdiff_t t, ptrdiff_t n, const int16_t *cuts) {
    return CHOOSE(next_crossing, x, t, n, cuts);
}
