# The rows that `_ridges` fills and `_ridge_sides` sums up. Distances are in the whole band's natural units.

cdef enum:
    STEPS = 38  # A ridge is followed for so many steps each way, three to an octave, which reaches 1,300 units.


cdef packed struct Step:
    # The brightest event on the ridge, in one trial.
    float distance  # from the peak, negative toward lower DM; 0 where the ridge was not followed so far
    float snr  # 0 if the trial has no event there
    float boxcar  # the event's width over the peak's
    float lag  # the event's aligned time after the peak's, in the peak's widths


cdef packed struct Fit:
    # The curve of S/N against DM that fits a ridge best.
    float slope  # of aligned time on DM, in sweeps: 0.5 at the top of the band, -0.5 at the bottom
    float share  # the share of the whole band's sweep that the pulse lights
    float offset  # the distance of the curve's maximum from the brightest event
    float height  # the S/N at that maximum
    float widest  # the widest boxcar on the ridge, over the peak's
    float misfit  # chi squared of the best curve
    float misfit_flat  # chi squared of a signal at one frequency, whose S/N is the same at every DM
    float misfit_broadband  # chi squared of a pulse that lights the whole band
    float misfit_undispersed  # chi squared of the best curve that peaks at DM 0


cdef inline float smearing(float share) noexcept nogil:
    """The widths that a natural unit of DM error adds, in quadrature, to a pulse that lights a share of the sweep.

    The sweep across an evenly lit band is a boxcar, which widens a pulse as a Gaussian 0.8 times as long would.
    """
    return <float>0.8 * share
