"""Which peaks are only a brighter pulse, seen at the wrong DM.

At a DM error e a pulse is smeared over sweep x e seconds, so its events fill a bow tie in the plane of DM and
aligned time. Smearing keeps the fluence, which says how bright a boxcar anywhere in the bow tie can be.
"""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from ._types cimport Event

cdef enum:
    # Peaks looked at on each side. It keeps the work linear in a storm, where nothing that far off is a wing.
    MAX_NEIGHBOURS = 512

cdef double FAINTEST_WING = 1.0  # S/N


def find_wings(const Event[::1] peaks, double sweep, double slack, int32_t[::1] parent, float[::1] wing_snr):
    """For peaks in order of aligned time: the brighter peak whose wing is strongest there, or -1, and that S/N.

    The bow tie is widened by `slack` times the two widths.
    """
    cdef Py_ssize_t n = peaks.shape[0], bright, faint, index, n_inside
    cdef double widest = 0, reach, smear, fluence, expected
    cdef int32_t[2 * MAX_NEIGHBOURS + 1] inside
    cdef Event a, b
    with nogil:
        for faint in range(n):
            parent[faint], wing_snr[faint] = -1, 0
            widest = max(widest, peaks[faint].width)
        for bright in range(n):
            a = peaks[bright]
            fluence = a.snr * sqrt(a.width)
            reach = fluence * sqrt(widest) / FAINTEST_WING / 2 + slack * (a.width + widest)
            # Listed by arithmetic, because a processor cannot guess which neighbours will pass.
            n_inside = 0
            for faint in range(bright - 1, max(bright - MAX_NEIGHBOURS, 0) - 1, -1):
                if a.time - peaks[faint].time > reach:
                    break
                inside[n_inside] = faint
                n_inside += (peaks[faint].snr < a.snr) & in_bow_tie(&a, &peaks[faint], sweep, slack, fluence)
            for faint in range(bright + 1, min(bright + MAX_NEIGHBOURS + 1, n)):
                if peaks[faint].time - a.time > reach:
                    break
                inside[n_inside] = faint
                n_inside += (peaks[faint].snr <= a.snr) & in_bow_tie(&a, &peaks[faint], sweep, slack, fluence)
            for index in range(n_inside):
                faint = inside[index]
                b = peaks[faint]
                smear = sweep * fabs(b.dm - a.dm)
                expected = fluence * sqrt(b.width) / max(sqrt(smear * smear + a.width * a.width), b.width)
                if expected > max(wing_snr[faint], FAINTEST_WING):
                    parent[faint], wing_snr[faint] = bright, expected


cdef inline int in_bow_tie(const Event* a, const Event* b, double sweep, double slack, double fluence) noexcept nogil:
    """And not so far out that nothing is left of the pulse, with a margin for rounding."""
    cdef double smear = sweep * fabs(b.dm - a.dm), needed = 0.999 * smear * FAINTEST_WING
    cdef int in_time = fabs(b.time - a.time) <= smear / 2 + slack * (a.width + b.width)
    return in_time & (fluence * fluence * b.width >= needed * needed)
