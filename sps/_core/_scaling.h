/* The arithmetic of unpacking. Where the loader can choose, it is compiled for AVX2 too, with the same results. */

#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define ALSO_AVX2 __attribute__((target_clones("avx2", "default")))
#else
#define ALSO_AVX2
#endif

/* `sign` is the value of the samples' sign bit, or 0. `so_far` may be `sums` itself. */
ALSO_AVX2 static void add_scaled(const uint8_t *restrict values, int sign, const float *scales, const float *so_far,
                                 float *sums, int n) {
    for (int c = 0; c < n; c++) sums[c] = (float)((values[c] ^ sign) - sign) * scales[c] + so_far[c];
}

ALSO_AVX2 static void round_down(const float *sums, const float *dither, uint8_t *restrict out, int n) {
    for (int c = 0; c < n; c++) {
        int value = (int)(sums[c] + dither[c]);
        value = value < 0 ? 0 : value;
        out[c] = value > 255 ? 255 : value;
    }
}
