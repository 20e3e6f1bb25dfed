"""Small, hard filterbanks: sources and interference of every kind, and the faults that only raw data have.

The numbers in this package define a population. To change one changes what every seed gives.
"""

from sps.simulate.filterbanks.recording import Recording, hard_recording

__all__ = ["Recording", "hard_recording"]
