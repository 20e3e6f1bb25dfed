"""Features of how S/N, width and time change on each side of a peak, and of the tracks that run through it."""
from libc.math cimport exp2f, fabsf, sqrtf

from ._ring_types cimport Ring, Track

import numpy as np

cdef enum:
    N_RADII = 6
    N_NEAR = 3  # of them, under 4 units

RADII = np.array([0.5, 1, 2, 4, 8, 16])  # natural units: the DM error that smears a pulse by its own width
cdef float ONE = 1, HALF = 0.5, NEXT_TO_NOTHING = 1e-6  # bare numbers would make a sum double


cdef struct Features:
    # One for each of the RADII, as far out as it tells anything:
    float[4] fill
    float[N_RADII] level_min, level_max
    float[4] drop, tilt
    float[N_RADII] excess, growth
    float[4] slope
    float[3] bend
    # The brightest event in some of the rings:
    float top_near, top_below, top_above
    # Of the two strongest narrow-band tracks:
    float track_fill_min, track_fill_max, track_slope, track_snr, track_share
    float second_track_fill, second_track_snr
    float over_track, over_tracks, tracks_share


cdef tuple names_of(dict row):
    names = []
    for name, values in row.items():
        names += [f"{name}_{radius:g}" for radius in RADII[:len(values)]] if isinstance(values, list) else [name]
    return tuple(names)


cdef Features any_row
NAMES = names_of(any_row)


def ring_features(const Ring[:, :, ::1] rings, const Track[:, ::1] tracks, const float[:] snr, float threshold):
    """A row of the features in NAMES for each peak of this S/N, from what `sample_rings` found at the RADII."""
    cdef Py_ssize_t peak, ring, n = snr.shape[0]
    if (rings.shape[0], rings.shape[1], rings.shape[2], tracks.shape[0], tracks.shape[1]) != (n, 2, N_RADII, n, 2):
        raise ValueError("the arrays differ in shape")
    features = np.zeros((n, len(NAMES)), np.float32)
    cdef float[:, ::1] words = features
    cdef Features* row
    with nogil:
        for peak in range(n):
            row = <Features*>&words[peak, 0]
            for ring in range(N_RADII):
                describe_ring(rings[peak, 0, ring], rings[peak, 1, ring], snr[peak], threshold, ring, row)
            describe_tracks(tracks[peak, 0], tracks[peak, 1], snr[peak], row)
    return features


cdef inline void describe_ring(
    Ring below, Ring above, float snr, float threshold, Py_ssize_t ring, Features* row
) noexcept nogil:
    # What is missing on one side only, beyond the end of the DM range, is taken to be like the other side.
    cdef Ring lower = below if below.trials > 0 else above, upper = above if above.trials > 0 else below
    cdef float level_below = level_of(lower, threshold), level_above = level_of(upper, threshold)
    cdef float both_fills = max(below.fill + above.fill, NEXT_TO_NOTHING)
    cdef float weight_below = below.fill / both_fills, weight_above = above.fill / both_fills
    cdef float slope_below = weight_below * below.lag / max(below.distance, HALF)
    cdef float slope_above = weight_above * above.lag / max(above.distance, HALF)
    row.level_min[ring] = min(level_below, level_above) / snr
    row.level_max[ring] = max(level_below, level_above) / snr
    row.excess[ring] = max(excess_of(below, snr), excess_of(above, snr))
    row.growth[ring] = weight_below * below.growth + weight_above * above.growth
    if ring <= N_NEAR:
        row.fill[ring] = min(lower.fill, upper.fill)
        row.drop[ring] = snr - HALF * (level_below + level_above)
        row.tilt[ring] = (level_below - level_above) / snr
        row.slope[ring] = fabsf(slope_above - slope_below)
    if ring < N_NEAR:
        row.bend[ring] = slope_above + slope_below
        row.top_near = max(row.top_near, max(below.top_snr, above.top_snr) / snr)
    else:
        row.top_below = max(row.top_below, below.top_snr / snr)
        row.top_above = max(row.top_above, above.top_snr / snr)


cdef inline float level_of(Ring ring, float threshold) noexcept nogil:
    """The mean S/N, if a trial with no event lies a little under the threshold."""
    return ring.fill * ring.snr + (ONE - ring.fill) * (threshold - ONE)


cdef inline float excess_of(Ring ring, float snr) noexcept nogil:
    """The S/N beyond what a broadband pulse would keep so far out, in such a boxcar."""
    cdef float boxcar = exp2f(ring.growth), smear = sqrtf(ONE + ring.distance * ring.distance)
    cdef float kept = sqrtf(boxcar) / max(smear, boxcar)
    return (ring.snr - snr * kept) * ring.fill


cdef inline void describe_tracks(Track first, Track second, float snr, Features* row) noexcept nogil:
    cdef float below = fill_of(first.fill_low, first.fill_high), above = fill_of(first.fill_high, first.fill_low)
    cdef float share = share_of(first), both_shares = share + share_of(second)
    row.track_fill_min = min(below, above)
    row.track_fill_max = max(below, above)
    row.track_slope = fabsf(first.slope)
    row.track_snr = first.snr / snr
    row.track_share = share / snr
    row.second_track_fill = HALF * total_fill(second)
    row.second_track_snr = second.snr / snr
    row.over_track = snr - share
    row.over_tracks = snr - both_shares
    row.tracks_share = both_shares / snr


cdef inline float fill_of(float own, float other) noexcept nogil:
    """Of one side of a track. If it has no trials, the other side's."""
    return max(other if own < 0 else own, 0)


cdef inline float total_fill(Track track) noexcept nogil:
    return fill_of(track.fill_low, track.fill_high) + fill_of(track.fill_high, track.fill_low)


cdef inline float share_of(Track track) noexcept nogil:
    """A track that is seen in few trials lies mostly under the threshold."""
    return track.share * sqrtf(min(total_fill(track), ONE))
