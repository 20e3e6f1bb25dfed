"""Which peaks are only a brighter pulse, seen at the wrong DM.

At a DM error e a pulse is smeared over sweep x e seconds, so its events fill a bow tie in the plane of DM and
aligned time. Smearing keeps the fluence, which says how bright a boxcar anywhere in the bow tie can be.
"""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from ._types cimport Event

cdef enum:
    # This is a size. So many peaks are looked at on each side in time, which bounds the work in a storm.
    MAX_NEIGHBOURS = 512

cdef double FAINTEST_WING = 1.0  # A wing under this S/N is lost in the noise.


def find_wings(const Event[::1] peaks, double sweep, double slack, int32_t[::1] parent, float[::1] wing_snr):
    """Fill `parent` with the brighter peak whose wing is strongest at each peak, or -1, and `wing_snr` with its S/N.

    The peaks must be in order of aligned time. The bow tie is widened by `slack` times the sum of the two widths.
    """
    cdef Py_ssize_t n = peaks.shape[0], bright, faint, index, n_near
    cdef double widest = 0, reach, dm_reach, smear, smeared_width, fluence, expected
    cdef int32_t[2 * MAX_NEIGHBOURS + 1] near
    cdef int is_fainter, in_bow_tie
    cdef Event pulse, other
    with nogil:
        for faint in range(n):
            parent[faint], wing_snr[faint] = -1, 0
            widest = max(widest, peaks[faint].width)
        for bright in range(n):
            pulse = peaks[bright]
            fluence = pulse.snr * sqrt(pulse.width)
            reach = fluence * sqrt(widest) / FAINTEST_WING / 2 + slack * (pulse.width + widest)
            # Farther off, nothing is left of the pulse. The margin is for rounding.
            dm_reach = 1.01 * fluence * sqrt(widest) / FAINTEST_WING / sweep
            # The list grows by arithmetic, because a processor would mispredict which neighbours pass.
            n_near = 0
            for faint in range(bright - 1, max(bright - MAX_NEIGHBOURS, 0) - 1, -1):
                if pulse.time - peaks[faint].time > reach:
                    break
                near[n_near] = faint
                n_near += fabs(peaks[faint].dm - pulse.dm) <= dm_reach
            for faint in range(bright + 1, min(bright + MAX_NEIGHBOURS + 1, n)):
                if peaks[faint].time - pulse.time > reach:
                    break
                near[n_near] = faint
                n_near += fabs(peaks[faint].dm - pulse.dm) <= dm_reach
            for index in range(n_near):
                faint = near[index]
                other = peaks[faint]
                smear = sweep * fabs(other.dm - pulse.dm)
                is_fainter = (other.snr < pulse.snr) | ((other.snr == pulse.snr) & (faint > bright))
                in_bow_tie = fabs(other.time - pulse.time) <= smear / 2 + slack * (pulse.width + other.width)
                if not is_fainter & in_bow_tie:
                    continue
                smeared_width = sqrt(smear * smear + pulse.width * pulse.width)
                expected = fluence * sqrt(other.width) / max(smeared_width, other.width)
                if expected > max(wing_snr[faint], FAINTEST_WING):
                    parent[faint], wing_snr[faint] = bright, expected


def number_pulses(
    const Event[::1] peaks, int32_t[::1] parent, const float[::1] wing_snr, float margin, float noise,
    int32_t[::1] numbers,
):
    """Number the pulses. A peak under `margin` x `wing_snr` + `noise` is a wing, and takes its parent's number."""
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
