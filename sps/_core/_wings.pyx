"""Which peaks are only a brighter pulse, seen at the wrong DM.

At a DM error e a pulse is smeared over sweep x e seconds, so its events fill a bow tie in the plane of DM and
aligned time. Smearing keeps the fluence, which says how bright a boxcar anywhere in the bow tie can be.
"""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from ._types cimport Event

# Peaks looked at on each side. It keeps the work linear in a storm, where nothing that far off is a wing.
cdef Py_ssize_t MAX_NEIGHBOURS = 512
cdef double FAINTEST_WING = 1.0  # S/N


def find_wings(const Event[::1] peaks, double sweep, double slack, int32_t[::1] parent, float[::1] wing_snr):
    """For peaks in order of aligned time: the brighter peak whose wing is strongest there, or -1, and that S/N.

    The bow tie is widened by `slack` times the two widths.
    """
    cdef Py_ssize_t n = peaks.shape[0], bright, faint, direction, count
    cdef double widest = 0, reach, lag, smear, fluence, expected
    cdef Event a, b
    cdef bint outshines
    with nogil:
        for faint in range(n):
            parent[faint], wing_snr[faint] = -1, 0
            widest = max(widest, peaks[faint].width)
        for bright in range(n):
            a = peaks[bright]
            fluence = a.snr * sqrt(a.width)
            reach = fluence * sqrt(widest) / FAINTEST_WING / 2 + slack * (a.width + widest)
            for direction in range(-1, 2, 2):
                for count in range(1, MAX_NEIGHBOURS + 1):
                    faint = bright + direction * count
                    if not 0 <= faint < n:
                        break
                    b = peaks[faint]
                    lag = fabs(b.time - a.time)
                    if lag > reach:
                        break
                    smear = sweep * fabs(b.dm - a.dm)
                    outshines = (b.snr > a.snr) | ((b.snr == a.snr) & (faint < bright))
                    if outshines | (lag > smear / 2 + slack * (a.width + b.width)):
                        continue
                    expected = fluence * sqrt(b.width) / max(sqrt(smear * smear + a.width * a.width), b.width)
                    if expected > max(wing_snr[faint], FAINTEST_WING):
                        parent[faint], wing_snr[faint] = bright, expected
