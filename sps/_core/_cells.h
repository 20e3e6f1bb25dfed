/* The inner loops of cleaning, for 8-bit and for floating-point samples. A cell is CELL samples of one channel.
 * Most loops are plain C, compiled once for AVX2 and once for any processor. No sum is reordered, so both agree. */
#include "_vectors.h"

#define CELL 32
#define LIMIT 16384.f
#define NOT_UNROLLED _Pragma("GCC unroll 1") /* or it is unrolled before it can be vectorised */
#define SAMPLE(data, i) (is_byte ? (float)((const uint8_t *)(data))[i] : ((const float *)(data))[i])

/* The mean and variance of a cell of each channel, from (CELL, n) samples. */
INLINE void measure_body(int is_byte, const void *data, ptrdiff_t n, float *restrict mean, float *restrict variance) {
    enum { TILE = 512 };
    for (ptrdiff_t first = 0; first < n; first += TILE) {
        ptrdiff_t size = n - first < TILE ? n - first : TILE;
        if (is_byte) {
            const uint8_t *x = (const uint8_t *)data + first;
            uint16_t sum[TILE] = {0};
            uint32_t squares[TILE] = {0};
            for (int t = 0; t < CELL; t += 4)
                for (ptrdiff_t c = 0; c < size; c++)
                    for (int i = t; i < t + 4; i++) {
                        uint16_t value = x[i * n + c];
                        sum[c] += value;
                        squares[c] += (uint16_t)(value * value);
                    }
            for (ptrdiff_t c = 0; c < size; c++) {
                mean[first + c] = (float)sum[c] / CELL;
                variance[first + c] = (float)((int32_t)squares[c] * CELL - sum[c] * sum[c]) / (CELL * (CELL - 1));
            }
        } else {
            /* About the first sample, so that a large offset costs no precision. */
            const float *x = (const float *)data + first;
            float sum[TILE] = {0}, squares[TILE] = {0};
            for (int t = 1; t < CELL; t++)
                for (ptrdiff_t c = 0; c < size; c++) {
                    float value = x[t * n + c] - x[c];
                    sum[c] += value;
                    squares[c] += value * value;
                }
            for (ptrdiff_t c = 0; c < size; c++) {
                mean[first + c] = (x[c] * CELL + sum[c]) / CELL;
                variance[first + c] = (squares[c] * CELL - sum[c] * sum[c]) / (CELL * (CELL - 1));
            }
        }
    }
}

/* One channel's samples, and how to bring them to zero mean and the same variance as all others. */
typedef struct {
    const void *data;
    const uint8_t *live; /* for each cell, `stride` apart */
    ptrdiff_t stride, n_cells;
    float level, slope, gain; /* the baseline in the first cell, and its change from one to the next */
} Channel;

/* Normalise, and round down after adding `dither`, which is uniform in 0 to 1. */
INLINE void quantise_body(int is_byte, const Channel *channel, const float *restrict dither, int16_t *restrict out) {
    const Channel c = *channel;
    for (ptrdiff_t cell = 0; cell < c.n_cells; cell++) {
        const ptrdiff_t first = cell * CELL;
        const float level = c.level + c.slope * cell;
        if (!c.live[cell * c.stride]) {
            for (int i = 0; i < CELL; i++) out[first + i] = 0;
            continue;
        }
        NOT_UNROLLED for (size_t i = 0; i < CELL; i++) {
            const size_t t = first + i;
            float value = (SAMPLE(c.data, t) - level) * c.gain + dither[t];
            value = value > -LIMIT ? value : -LIMIT;
            value = value < LIMIT ? value : LIMIT;
            const int32_t whole = (int32_t)value;
            out[t] = whole - ((float)whole > value);
        }
    }
}

#ifdef HAS_X86
/* The same steps in the same order. Compilers make poor code of the rounding. */
AVX2 INLINE void quantise_wide(int is_byte, const Channel *channel, const float *dither, int16_t *out) {
    const Channel c = *channel;
    const __m256 gain = _mm256_set1_ps(c.gain), least = _mm256_set1_ps(-LIMIT), most = _mm256_set1_ps(LIMIT);
    for (ptrdiff_t cell = 0; cell < c.n_cells; cell++) {
        const __m256 level = _mm256_set1_ps(c.level + c.slope * cell);
        const __m256i live = _mm256_set1_epi32(c.live[cell * c.stride] ? -1 : 0);
        for (int half = 0; half < CELL / 16; half++) {
            __m256i whole[2];
            for (int i = 0; i < 2; i++) {
                const size_t t = cell * CELL + 16 * half + 8 * i;
                __m256 x = is_byte ? _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadu_si64((uint8_t *)c.data + t)))
                                   : _mm256_loadu_ps((const float *)c.data + t);
                x = _mm256_min_ps(_mm256_max_ps((x - level) * gain + _mm256_loadu_ps(dither + t), least), most);
                whole[i] = _mm256_cvttps_epi32(_mm256_floor_ps(x));
            }
            __m256i packed = _mm256_permute4x64_epi64(_mm256_packs_epi32(whole[0], whole[1]), _MM_SHUFFLE(3, 1, 2, 0));
            STORE(out + cell * CELL + 16 * half, _mm256_and_si256(packed, live));
        }
    }
}
#endif

#define BY_TYPE(body, ...) (is_byte ? body(1, __VA_ARGS__) : body(0, __VA_ARGS__))
#define DEFINE_LOOPS(suffix, target, quantiser)                                                                        \
    target static void measure_##suffix(int is_byte, const void *data, ptrdiff_t n, float *mean, float *variance) {    \
        BY_TYPE(measure_body, data, n, mean, variance);                                                                \
    }                                                                                                                  \
    target static void quantise_##suffix(int is_byte, const Channel *channel, const float *dither, int16_t *out) {     \
        BY_TYPE(quantiser, channel, dither, out);                                                                      \
    }
DEFINE_LOOPS(portable, , quantise_body)
#ifdef HAS_X86
DEFINE_LOOPS(avx2, AVX2, quantise_wide)
#endif

static inline void measure(int avx2, int is_byte, const void *data, ptrdiff_t n, float *mean, float *variance) {
    CHOOSE(measure, is_byte, data, n, mean, variance);
}

static inline void quantise(int avx2, int is_byte, const Channel *channel, const float *dither, int16_t *out) {
    CHOOSE(quantise, is_byte, channel, dither, out);
}

/* Turn a tile of 16 by 16 bytes. The strides are those of the rows. */
static inline void turn_tile(uint8_t *out, ptrdiff_t out_stride, const uint8_t *x, ptrdiff_t stride) {
#ifdef HAS_X86 /* SSE2, which every x86-64 has. Interleaving rows four times over transposes them. */
    __m128i rows[2][16];
    for (int i = 0; i < 16; i++) rows[0][i] = _mm_loadu_si128((const __m128i *)(x + i * stride));
    _Pragma("GCC unroll 4") for (int round = 0; round < 4; round++)
        for (int i = 0; i < 8; i++) {
            const __m128i upper = rows[round % 2][i], lower = rows[round % 2][i + 8];
            rows[1 - round % 2][2 * i] = _mm_unpacklo_epi8(upper, lower);
            rows[1 - round % 2][2 * i + 1] = _mm_unpackhi_epi8(upper, lower);
        }
    for (int i = 0; i < 16; i++) _mm_storeu_si128((__m128i *)(out + i * out_stride), rows[0][i]);
#else
    for (int i = 0; i < 16; i++)
        for (int j = 0; j < 16; j++) out[i * out_stride + j] = x[j * stride + i];
#endif
}
