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
    cdef Py_ssize_t n = peaks.shape[0], bright, faint, index, n_near
    cdef double widest = 0, reach, dm_reach, smear, fluence, expected
    cdef int32_t[2 * MAX_NEIGHBOURS + 1] near
    cdef int is_fainter, in_bow_tie
    cdef Event a, b
    with nogil:
        for faint in range(n):
            parent[faint], wing_snr[faint] = -1, 0
            widest = max(widest, peaks[faint].width)
        for bright in range(n):
            a = peaks[bright]
            fluence = a.snr * sqrt(a.width)
            reach = fluence * sqrt(widest) / FAINTEST_WING / 2 + slack * (a.width + widest)
            # Farther off, nothing is left of the pulse. The margin is for rounding.
            dm_reach = 1.01 * fluence * sqrt(widest) / FAINTEST_WING / sweep
            # Listed by arithmetic, because a processor cannot guess which neighbours will pass.
            n_near = 0
            for faint in range(bright - 1, max(bright - MAX_NEIGHBOURS, 0) - 1, -1):
                if a.time - peaks[faint].time > reach:
                    break
                near[n_near] = faint
                n_near += fabs(peaks[faint].dm - a.dm) <= dm_reach
            for faint in range(bright + 1, min(bright + MAX_NEIGHBOURS + 1, n)):
                if peaks[faint].time - a.time > reach:
                    break
                near[n_near] = faint
                n_near += fabs(peaks[faint].dm - a.dm) <= dm_reach
            for index in range(n_near):
                faint = near[index]
                b = peaks[faint]
                smear = sweep * fabs(b.dm - a.dm)
                is_fainter = (b.snr < a.snr) | ((b.snr == a.snr) & (faint > bright))
                in_bow_tie = fabs(b.time - a.time) <= smear / 2 + slack * (a.width + b.width)
                if not is_fainter & in_bow_tie:
                    continue
                expected = fluence * sqrt(b.width) / max(sqrt(smear * smear + a.width * a.width), b.width)
                if expected > max(wing_snr[faint], FAINTEST_WING):
                    parent[faint], wing_snr[faint] = bright, expected


def number_pulses(
    const Event[::1] peaks, int32_t[::1] parent, const float[::1] wing_snr, float margin, float noise,
    int32_t[::1] numbers,
):
    """Number the peaks that outshine what `find_wings` expects of them, and give the rest their parents' numbers."""
    cdef Py_ssize_t n = peaks.shape[0], peak, owner
    cdef int32_t count = 0
    if not n == parent.shape[0] == wing_snr.shape[0] == numbers.shape[0]:
        raise ValueError("the arrays differ in length")
    with nogil:
        for peak in range(n):
            if not (parent[peak] >= 0 and peaks[peak].snr <= margin * wing_snr[peak] + noise):
                parent[peak], numbers[peak] = peak, count
                count += 1
        for peak in range(n):
            owner = peak
            while parent[owner] != owner:
                parent[owner] = parent[parent[owner]]
                owner = parent[owner]
            numbers[peak] = numbers[owner]
