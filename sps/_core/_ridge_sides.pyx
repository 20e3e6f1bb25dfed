"""Compare the events on each side of a ridge with the curve that was fitted to them.

The *level* of a step is the S/N of its event. A step with no event is taken to lie a little under the threshold.
A *lit-band unit* is the pulse's width over the sweep of the band that it lights.
These sums are features of stored models, so the numbers here cannot change.
"""
from libc.math cimport INFINITY, fabsf, log2f, sqrt, sqrtf
from libc.string cimport memset

from ._ridge_types cimport STEPS, Fit, Step, smearing

import numpy as np

cdef enum:
    RINGS = 4

LIT_RADII = (1, 2, 4, 8)  # Levels are averaged in rings at so many lit-band units from the fitted curve's maximum.
cdef float[RINGS] INNER = [radius / 1.42 for radius in LIT_RADII]
cdef float[RINGS] OUTER = [radius * 1.42 for radius in LIT_RADII]
cdef float WING = 1, FAR_WING = 3  # The wing and the far wing begin at so many lit-band units.
cdef float ONE = 1  # With a bare 1, Cython would do the sum in double precision.


cdef packed struct Mean:
    float total, count


cdef packed struct Side:
    float n_steps  # the trials that were looked at
    float n_seen  # those of them that have an event on the ridge
    float n_due  # the steps at which the fitted curve stands clear of the threshold
    float n_missed  # those of them that have no event
    float highest, lowest  # the extremes of the level
    float lowest_seen  # the lowest S/N of any event
    float climb  # the most by which the S/N rises again on the way out
    float narrowest  # log2 of the narrowest boxcar over the peak's, and 0 at most
    float last_level, last_expected, last_growth  # at the last step; the growth is 0 if that has no event
    # A cliff is where the ridge stops dead. These describe the highest one.
    float cliff_height  # the S/N above the threshold that the missing events would have had; 0 if there is no cliff
    float cliff_snr  # the S/N of the last event before it
    float cliff_returns  # 1 if the ridge comes back beyond it
    # These say how the events depart from the fitted pulse.
    Mean excess  # in S/N, as a share of the peak's, in the far wing
    Mean widening, bend  # in log2 of the boxcar and in time, in the wing
    Mean width_scatter, lag_scatter  # the same two without their signs, at every step
    # These are averaged in the ring around each of the LIT_RADII.
    Mean[RINGS] level  # as a share of the peak's S/N
    Mean[RINGS] growth  # log2 of the boxcar over the peak's


MEAN = np.dtype([("total", "f4"), ("count", "f4")])
SIDE = np.dtype(
    [(name, "f4") for name in ("n_steps", "n_seen", "n_due", "n_missed", "highest", "lowest", "lowest_seen", "climb")]
    + [(name, "f4") for name in ("narrowest", "last_level", "last_expected", "last_growth")]
    + [(name, "f4") for name in ("cliff_height", "cliff_snr", "cliff_returns")]
    + [(name, MEAN) for name in ("excess", "widening", "bend", "width_scatter", "lag_scatter")]
    + [(name, MEAN, (RINGS,)) for name in ("level", "growth")]
)


def describe_sides(const Step[:, :, ::1] steps, const Fit[::1] fits, const float[::1] snr, float threshold, out):
    """Fill `out[peak, side]`, of SIDE rows, from what `trace_ridges` found for peaks of this S/N."""
    cdef Py_ssize_t peak, which
    if out.dtype != SIDE or SIDE.itemsize != sizeof(Side) or out.shape != (fits.shape[0], 2):
        raise ValueError("the sides do not suit the fits")
    if not steps.shape[0] == fits.shape[0] == snr.shape[0] or steps.shape[1] != 2 or steps.shape[2] != STEPS:
        raise ValueError("the arrays differ in shape")
    cdef float[:, ::1] words = out.view(np.float32)  # A memoryview cannot hold a struct with arrays of structs.
    cdef Side* side
    with nogil:
        for peak in range(fits.shape[0]):
            for which in range(2):
                side = <Side*>&words[peak, 0] + which
                describe(&steps[peak, which, 0], &fits[peak], snr[peak], threshold, side)
                find_cliff(&steps[peak, which, 0], snr[peak], threshold, side)


cdef void describe(const Step* steps, const Fit* fit, float snr, float threshold, Side* side) noexcept nogil:
    """Fill all of a side but its cliff. `snr` is the peak's."""
    cdef Py_ssize_t index, ring
    cdef Step step
    cdef float distance, smear, boxcar, expected, level, growth
    cdef bint is_seen, is_due
    memset(side, 0, sizeof(Side))
    side.highest, side.lowest, side.lowest_seen = threshold - ONE, INFINITY, INFINITY
    for index in range(STEPS):
        step = steps[index]
        if step.distance == 0:
            break
        distance = fabsf((step.distance - fit.offset) * fit.share)  # in lit-band units
        smear = sqrtf(ONE + smearing(distance) * smearing(distance))
        boxcar = min(smear, fit.widest)
        expected = fit.height * sqrtf(boxcar) / smear
        is_seen, is_due = step.snr > 0, expected > threshold + ONE
        level = step.snr if is_seen else threshold - ONE
        growth = octaves(step.boxcar, 1) if is_seen else 0

        side.n_steps += ONE
        side.n_due += is_due
        side.n_missed += is_due and not is_seen
        side.highest, side.lowest = max(side.highest, level), min(side.lowest, level)
        side.last_level, side.last_expected, side.last_growth = level, expected, growth
        for ring in range(RINGS):
            if INNER[ring] < distance <= OUTER[ring]:
                add(&side.level[ring], level / snr)
                if is_seen:
                    add(&side.growth[ring], growth)
        if is_seen:
            side.n_seen += ONE
            side.lowest_seen = min(side.lowest_seen, level)
            side.climb = max(side.climb, level - side.lowest_seen)
            side.narrowest = min(side.narrowest, growth)
            add_residuals(side, step, fit.slope, distance, boxcar)
            if distance > FAR_WING:
                add(&side.excess, (level - expected) / snr)


cdef inline void add_residuals(Side* side, Step step, float slope, float distance, float boxcar) noexcept nogil:
    """Add how far an event's width and time are from the `boxcar` and the `slope` that the fit expects."""
    cdef float widening = octaves(step.boxcar, boxcar)
    cdef float lag = (step.lag - slope * step.distance) / smeared(distance)
    add(&side.width_scatter, fabsf(widening))
    add(&side.lag_scatter, fabsf(lag))
    if distance > WING:
        add(&side.widening, widening)
        add(&side.bend, lag)


cdef void find_cliff(const Step* steps, float snr, float threshold, Side* side) noexcept nogil:
    """Find where the ridge stops although it should have stayed above the threshold.

    One missing event may be a trial that was never searched, so a cliff takes two in a row.
    """
    cdef Step before = Step(0, snr, 1, 0)
    cdef Py_ssize_t index, n_steps = <Py_ssize_t>side.n_steps
    cdef float height
    for index in range(n_steps):
        if steps[index].snr > 0:
            side.cliff_returns = side.cliff_height > 0
        elif before.snr > 0 and index + 1 < n_steps and not steps[index + 1].snr > 0:
            # At its steepest, S/N falls in inverse proportion to the smearing.
            height = before.snr * smeared(before.distance) / smeared(steps[index + 1].distance) - threshold
            if height > side.cliff_height:
                side.cliff_height, side.cliff_snr, side.cliff_returns = height, before.snr, 0
        before = steps[index]


cdef inline float smeared(double distance) noexcept nogil:
    """The factor by which a pulse is widened, so many natural units from its DM."""
    return <float>sqrt(1 + distance * distance)


cdef inline float octaves(float boxcar, float other) noexcept nogil:
    return log2f(max(boxcar, <float>1e-6) / other)


cdef inline void add(Mean* mean, float value) noexcept nogil:
    mean.total += value
    mean.count += ONE
