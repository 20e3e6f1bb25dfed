# What `_ridges` finds, and `_ridge_sides` sums up.

cdef enum:
    STEPS = 38  # on each side, three to an octave: out to 1,300 units


cdef packed struct Step:
    float distance  # from the peak, negative toward lower DM; 0 where the ridge was not followed so far
    float snr  # 0 if the trial has no event there
    float boxcar  # its width over the peak's
    float lag


cdef packed struct Fit:
    float slope  # 0.5 at the top of the band, -0.5 at the bottom
    float share  # of the whole band's sweep
    float offset  # of the curve's top from the brightest event
    float height
    float widest  # boxcar on the ridge
    float misfit  # chi squared of the best curve
    float misfit_flat  # of a signal at one frequency
    float misfit_broadband
    float misfit_undispersed  # of the best curve that peaks at DM 0


cdef inline float smearing(float share) noexcept nogil:
    """By natural unit. The sweep across an evenly lit band widens a pulse as a Gaussian 0.8 times as long would."""
    return <float>0.8 * share
