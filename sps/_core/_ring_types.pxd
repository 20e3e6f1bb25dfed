# What `_rings` finds, and `_ring_features` makes features of.

cdef packed struct Ring:
    float trials  # sampled; 0 beyond the DM range
    float fill  # share of them with an event
    # Means over the brightest event of each filled trial:
    float distance
    float snr
    float growth  # log2 of its width over the peak's
    float lag  # aligned time after the peak, in the peak's widths
    float top_snr


cdef packed struct Track:
    float fill_low, fill_high  # share of the sampled trials that are on it, each side; -1 if there are none
    float snr  # means over its events
    float share  # the S/N that it adds to the peak's boxcar
    float slope  # 0.5 at the top of the band, -0.5 at the bottom
