/* Read one "stock" row, as PRESTO prints it with "%7.2f %7.2f %13.6f %10d     %3d", without a branch.
 * The portable functions at the end are the definition. The SSE2 ones are faster, and give the same bits. */
#include <stdint.h>
#include <string.h>

#define STOCK_WIDTH 48

/* A byte is sound if it is from LOWEST to HIGHEST, or if it is PADDING and the one before it is BEFORE_PADDING. */
static const _Alignas(16) char LOWEST[] /*   */ = "0000.00 0000.00 000000.000000 0000000000    0000";
static const _Alignas(16) char HIGHEST[] /*  */ = "9999.99 9999.99 999999.999999 9999999999    9999";
static const _Alignas(16) char PADDING[] /*  */ = "   0.00    0.00      0.000000          0       0";
static const _Alignas(16) char BEFORE_PADDING[] = "\n                                               ";

typedef struct {
    double time, snr, downfact;
} StockRow;

static inline uint64_t word_at(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, 8);
    return word;
}

/* The number that a word of eight digits spells. Each product joins neighbours: into pairs, then fours, then all
 * eight. A blank counts as 0. */
static inline int64_t value_of(uint64_t word) {
    word = ((word & 0x0F0F0F0F0F0F0F0F) * 2561 >> 8) & 0x00FF00FF00FF00FF;
    word = (word * 6553601 >> 16) & 0x0000FFFF0000FFFF;
    return word * 42949672960001 >> 32;
}

/* The "%7.2f" at the start of a word. */
static inline double hundredths(uint64_t word) {
    return value_of((word & 0xFFFFFFFF) << 16 | (word >> 40) << 48) / 100.0;
}

static inline double stock_dm(const uint8_t *line) { return hundredths(word_at(line)); }

static inline double stock_sample(const uint8_t *line) {
    return 100000000 * value_of(word_at(line + 30) << 48) + value_of(word_at(line + 32));
}

#if defined(__SSE2__) && !defined(SPS_PORTABLE)
#include <emmintrin.h>

#define SIXTEEN(bytes, at) _mm_loadu_si128((const __m128i *)((bytes) + (at)))

static inline int is_stock(const uint8_t *line) {
    __m128i faults = _mm_setzero_si128();
    for (int at = 0; at < STOCK_WIDTH; at += 16) {
        const __m128i bytes = SIXTEEN(line, at), span = _mm_sub_epi8(SIXTEEN(HIGHEST, at), SIXTEEN(LOWEST, at));
        const __m128i excess = _mm_subs_epu8(_mm_sub_epi8(bytes, SIXTEEN(LOWEST, at)), span);
        const __m128i is_padding = _mm_and_si128(_mm_cmpeq_epi8(bytes, SIXTEEN(PADDING, at)),
                                                 _mm_cmpeq_epi8(SIXTEEN(line, at - 1), SIXTEEN(BEFORE_PADDING, at)));
        faults = _mm_or_si128(faults, _mm_andnot_si128(is_padding, excess));
    }
    return _mm_movemask_epi8(_mm_cmpeq_epi8(faults, _mm_setzero_si128())) == 0xFFFF;
}

/* The factors that turn two bytes into a number, where both are digits, only the first is, or only the second. */
enum { BOTH = 10 << 8 | 1, FIRST = 1 << 8, SECOND = 1 };

/* Turn sixteen bytes into eight such numbers, and add those in pairs, each times its weight. */
static inline __m128i joined(__m128i bytes, __m128i pairs, __m128i weights) {
    const __m128i digits = _mm_and_si128(bytes, _mm_set1_epi8(0x0F));
    return _mm_madd_epi16(_mm_srli_epi16(_mm_mullo_epi16(digits, pairs), 8), weights);
}

static inline StockRow stock_row(const uint8_t *line) {
    const __m128i time = joined(SIXTEEN(line, 16), /* dd dd, dd .d, dd dd, d */
                                _mm_setr_epi16(BOTH, BOTH, BOTH, SECOND, BOTH, BOTH, FIRST, 0),
                                _mm_setr_epi16(100, 1, 10, 1, 1000, 10, 1, 0));
    const __m128i others = joined(_mm_unpackhi_epi64(SIXTEEN(line, 0), SIXTEEN(line, 32)), /* dd dd, .d d; dd dd */
                                  _mm_setr_epi16(BOTH, BOTH, SECOND, FIRST, 0, 0, BOTH, BOTH),
                                  _mm_setr_epi16(10000, 100, 10, 1, 0, 0, 100, 1));
    /* Time and S/N side by side, as whole numbers. One division then rounds them as Python's float() does. */
    const __m128i high = _mm_unpacklo_epi32(time, others), low = _mm_unpackhi_epi32(time, others);
    const __m128d first = _mm_mul_pd(_mm_cvtepi32_pd(high), _mm_setr_pd(1e8, 1));
    const __m128d second = _mm_mul_pd(_mm_cvtepi32_pd(_mm_srli_si128(high, 8)), _mm_setr_pd(1e5, 1));
    const __m128d third = _mm_cvtepi32_pd(_mm_add_epi32(low, _mm_srli_si128(low, 8))); /* with Downfact beside it */
    const __m128d both = _mm_div_pd(_mm_add_sd(_mm_add_pd(first, second), third), _mm_setr_pd(1e6, 100));
    return (StockRow){both[0], both[1], third[1]};
}
#else
static inline int is_stock(const uint8_t *line) {
    uint8_t sound = 1;
    for (int at = 0; at < STOCK_WIDTH; at++)
        sound &= ((line[at] >= LOWEST[at]) & (line[at] <= HIGHEST[at])) |
                 ((line[at] == PADDING[at]) & (line[at - 1] == BEFORE_PADDING[at]));
    return sound;
}

static inline StockRow stock_row(const uint8_t *line) {
    const int64_t microseconds = 1000000 * value_of(word_at(line + 16) << 16) + value_of(word_at(line + 23) << 16);
    return (StockRow){microseconds / 1e6, hundredths(word_at(line + 8)), value_of(word_at(line + 40))};
}
#endif
