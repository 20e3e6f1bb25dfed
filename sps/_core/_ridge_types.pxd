# What `_ridges` finds, `_ridge_sides` sums up, and `_ridge_features` makes features of.

cdef enum:
    STEPS = 38  # on each side, three to an octave: out to 1,300 units
    RINGS = 4  # of OWN_RADII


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


cdef packed struct Mean:
    float total, count


cdef packed struct Side:
    float n_steps, n_seen
    float n_due  # steps at which the fitted curve stands clear of the threshold
    float n_missed  # of those
    float highest, lowest  # levels
    float lowest_seen
    float climb  # the most by which S/N rises again on the way out
    float narrowest  # log2 of a boxcar over the peak's, and 0 at most
    float last_level, last_expected, last_growth  # at the last step; the growth is 0 if that met no event
    # The highest cliff, where the ridge stops dead:
    float cliff_height  # S/N above the threshold that the first missing events would have had; 0 if there is none
    float cliff_snr  # at its edge
    float cliff_returns  # 1 if the ridge comes back beyond it
    # How the events depart from the fitted pulse:
    Mean excess  # in S/N, as a share of the peak's, in the far wing
    Mean widening, bend  # in log2 of the boxcar and in time, in the wing
    Mean width_scatter, lag_scatter  # the same without their signs, everywhere
    # Around each of OWN_RADII:
    Mean[RINGS] level  # as a share of the peak's S/N
    Mean[RINGS] growth  # log2 of the boxcar over the peak's


cdef inline float smearing(float share) noexcept nogil:
    """By natural unit. The sweep across an evenly lit band widens a pulse as a Gaussian 0.8 times as long would."""
    return <float>0.8 * share
