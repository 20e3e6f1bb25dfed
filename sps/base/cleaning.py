"""The record of how a beam's raw data were cleaned for its search."""

import numpy as np

N_SUBBANDS = 128

# One channel, over all the time that was searched. `level` is its baseline in the data's own units, and `masked` the
# share of its samples that were missing or masked. The highest frequency comes first.
CHANNEL = np.dtype([("frequency", "f8"), ("level", "f4"), ("masked", "f4")])

# One span of time, in seconds from the start of the data, and the share of each subband that was missing or masked.
MASKED = np.dtype([("start", "f8"), ("stop", "f8"), ("share", "f4", (N_SUBBANDS,))])
