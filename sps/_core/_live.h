/* Find which neighbouring trials have an event that has not ended. A processor would mispredict a branch for each. */
#include <stdint.h>

#define LOOKED_AT 20 /* So many trials are compared at once. It is the reach of Michilli et al. 2018. */

#if defined(__SSE2__) && !defined(SPS_PORTABLE)
#include <emmintrin.h>

/* Bit i is set if ends[i] >= now. */
static inline uint32_t not_ended(const float *ends, float now) {
    __m128i is_set[LOOKED_AT / 4];
    for (int i = 0; i < LOOKED_AT / 4; i++)
        is_set[i] = _mm_castps_si128(_mm_cmpge_ps(_mm_loadu_ps(ends + 4 * i), _mm_set1_ps(now)));
    const __m128i first = _mm_packs_epi16(_mm_packs_epi32(is_set[0], is_set[1]), _mm_packs_epi32(is_set[2], is_set[3]));
    return _mm_movemask_epi8(first) | _mm_movemask_ps(_mm_castsi128_ps(is_set[4])) << 16;
}
#else
static inline uint32_t not_ended(const float *ends, float now) {
    uint32_t bits = 0;
    for (int i = 0; i < LOOKED_AT; i++) bits |= (uint32_t)(ends[i] >= now) << i;
    return bits;
}
#endif

/* The place of the highest set bit, or 0 if none is set. It is read from a float's exponent, because some processors
   are slow to count leading zeros. */
static inline int highest_bit(uint32_t bits) {
    const union { float number; uint32_t word; } both = {.number = (float)(int32_t)(bits | 1)};
    return (int)(both.word >> 23) - 127;
}
