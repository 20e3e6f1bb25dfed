"""The shape of the events around a peak, sampled in rings of DM error.

Distance is in natural units: the DM error that smears the pulse by its own width. Every event in the peak's bow tie
counts, whichever group it is in, so the shape does not depend on where grouping drew its lines. A few trials stand
for each ring, so a pulse costs the same on any DM grid and in any storm.

Far from the peak, events too bright to be its wings vote for the straight tracks through it on which they would
lie. A narrow-band signal makes such a track, and a peak that its tracks add up to is no pulse.
"""
from libc.math cimport ceilf, fabs, fabsf, floorf, log2f, sqrt, sqrtf
from libc.string cimport memset

from ._types cimport Event, Trial, check_trials, first_event_from, first_trial_from

import numpy as np

cdef enum:
    TRIALS_PER_RING = 5
    EVENTS_PER_SIDE = 8  # of the bow tie's middle; of a crowd, only the nearest are seen
    MAX_RINGS = 12
    MAX_VOTES = 2 * MAX_RINGS * TRIALS_PER_RING * 2 * EVENTS_PER_SIDE
    SLOPE_STEPS = 32  # from the top of the band to its bottom
    SLOPES = SLOPE_STEPS + 3

cdef double RING_HALF_WIDTH = sqrt(2)  # as a factor
cdef double SLACK = 1.0  # widths by which the bow tie is widened
cdef float NEAREST_VOTER = 2.8  # natural units
cdef float WING_MARGIN = 1.5


cdef packed struct Ring:
    float trials  # sampled; 0 beyond the DM range
    float fill  # share of them with an event
    # Means over the brightest event of each filled trial:
    float distance
    float snr
    float growth  # log2 of its width over the peak's
    float lag  # aligned time after the peak, in the peak's widths
    float lag_scatter
    float count  # events in the trial
    float top_snr


cdef packed struct Track:
    float fill_low, fill_high  # share of the sampled trials that are on it, each side; -1 if there are none
    float snr  # means over its events
    float share  # the S/N that it adds to the peak's boxcar
    float slope  # 0.5 at the top of the band, -0.5 at the bottom


cdef struct Vote:
    int trial, side, first, last  # the slopes that it is for
    float snr, share


cdef struct Ballot:
    int size
    int[2] voters
    Vote[MAX_VOTES] votes


RING = np.dtype([
    (name, "f4")
    for name in ("trials", "fill", "distance", "snr", "growth", "lag", "lag_scatter", "count", "top_snr")
])
TRACK = np.dtype([(name, "f4") for name in ("fill_low", "fill_high", "snr", "share", "slope")])


def sample_rings(
    const Event[::1] events, const Trial[::1] trials, double sweep,
    const Event[::1] peaks, const double[::1] radii, Ring[:, :, ::1] rings, Track[:, ::1] tracks,
):
    """Fill `rings[peak, side, ring]`, side 0 toward lower DM, and each peak's strongest tracks. Peaks are aligned."""
    cdef Py_ssize_t peak, side, index
    cdef Ballot ballot
    check_trials(trials, events.shape[0])
    if not rings.shape[0] == tracks.shape[0] == peaks.shape[0] or rings.shape[1] != 2:
        raise ValueError("the arrays differ in shape")
    if not rings.shape[2] == radii.shape[0] <= MAX_RINGS:
        raise ValueError("the radii do not fit the rings")
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    with nogil:
        for peak in range(peaks.shape[0]):
            ballot.size = ballot.voters[0] = ballot.voters[1] = 0
            for side in range(2):
                for index in range(radii.shape[0]):
                    rings[peak, side, index] = sample_ring(
                        &events[0], &trials[0], trials.shape[0], peaks[peak].width / sweep, peaks[peak],
                        (2 * side - 1) * radii[index], &ballot,
                    )
            for index in range(tracks.shape[1]):
                tracks[peak, index] = elect(&ballot)


cdef Ring sample_ring(
    const Event* events, const Trial* trials, Py_ssize_t n_trials, double unit, Event peak, double radius,
    Ballot* ballot,
) noexcept nogil:
    cdef Ring ring = Ring(0, 0, 0, 0, 0, 0, 0, 0, 0)
    cdef double distance, lag, lags = 0, lag_squares = 0, time
    cdef double inner = peak.dm + unit * radius / RING_HALF_WIDTH, outer = peak.dm + unit * radius * RING_HALF_WIDTH
    cdef Py_ssize_t first = first_trial_from(trials, n_trials, min(inner, outer))
    cdef Py_ssize_t stop = first_trial_from(trials, n_trials, max(inner, outer))
    cdef Py_ssize_t n_sampled, index, best, begin, end, event, filled = 0
    cdef const Trial* trial
    if first == stop:  # a coarse grid: take the next trial outward
        first -= radius < 0
        stop = first + 1
        if first < 0 or stop > n_trials:
            return ring
    n_sampled = min(stop - first, <Py_ssize_t>TRIALS_PER_RING)
    for index in range(n_sampled):
        trial = &trials[first + (2 * index + 1) * (stop - first) // (2 * n_sampled)]
        distance, time = (trial.dm - peak.dm) / unit, peak.time - trial.shift
        find_near(events, trial, peak.time, (fabs(distance) / 2 + SLACK) * peak.width, &begin, &end)
        if fabs(distance) >= NEAREST_VOTER:
            for event in range(begin, end):
                cast_vote(ballot, events[event], peak, distance, (events[event].time - time) / peak.width)
            ballot.voters[distance > 0] += 1
        if begin == end:
            continue
        best = begin
        for event in range(begin + 1, end):
            if events[event].snr > events[best].snr:
                best = event
        lag = (events[best].time - time) / peak.width
        filled, lags, lag_squares = filled + 1, lags + lag, lag_squares + lag * lag
        ring.distance += fabs(distance)
        ring.snr += events[best].snr
        ring.growth += log2f(events[best].width / peak.width)
        ring.count += end - begin
        ring.top_snr = max(ring.top_snr, events[best].snr)
    ring.trials = n_sampled
    if filled:
        ring.fill = <float>filled / n_sampled
        ring.distance /= filled
        ring.snr /= filled
        ring.growth /= filled
        ring.count /= filled
        ring.lag = lags / filled
        ring.lag_scatter = sqrt(max(lag_squares / filled - (lags / filled) * (lags / filled), 0))
    return ring


cdef inline void find_near(
    const Event* events, const Trial* trial, double aligned, double reach, Py_ssize_t* begin, Py_ssize_t* end
) noexcept nogil:
    cdef Py_ssize_t middle = first_event_from(events, trial, aligned)
    cdef Py_ssize_t lowest = max(trial.first, middle - EVENTS_PER_SIDE)
    cdef Py_ssize_t highest = min(trial.stop, middle + EVENTS_PER_SIDE)
    cdef double time = aligned - trial.shift
    begin[0] = end[0] = middle
    while begin[0] > lowest and events[begin[0] - 1].time >= time - reach:
        begin[0] -= 1
    while end[0] < highest and events[end[0]].time <= time + reach:
        end[0] += 1


cdef inline void cast_vote(Ballot* ballot, Event event, Event peak, float distance, float lag) noexcept nogil:
    cdef float boxcar = event.width / peak.width, root = sqrtf(boxcar)
    if not event.snr > WING_MARGIN * peak.snr * root / max(fabsf(distance), boxcar):
        return
    cdef float middle = lag / distance * SLOPE_STEPS + SLOPES // 2
    cdef float reach = <float>0.5 * max((1 + boxcar) / fabsf(distance) * SLOPE_STEPS, 1)
    cdef float first = max(ceilf(middle - reach), 0), last = min(floorf(middle + reach), SLOPES - 1)
    if first <= last and 0 <= first and last < SLOPES:  # also false for NaN
        ballot.votes[ballot.size] = Vote(
            ballot.voters[0] + ballot.voters[1], distance > 0, <int>first, <int>last,
            event.snr, event.snr * min(boxcar, 1) / root,
        )
        ballot.size += 1


cdef Track elect(Ballot* ballot) noexcept nogil:
    """The track that the most trials are on. Its votes leave the ballot."""
    cdef Track track = Track(0, 0, 0, 0, 0)
    cdef float[SLOPES] support
    cdef int[SLOPES] last_voter
    cdef int[2] count = [0, 0]
    cdef int index, slope, winner = 0, kept = 0, previous = -1
    cdef Vote vote
    memset(support, 0, sizeof(support))
    memset(last_voter, -1, sizeof(last_voter))
    for index in range(ballot.size):
        vote = ballot.votes[index]
        for slope in range(vote.first, vote.last + 1):
            support[slope] += vote.share if last_voter[slope] != vote.trial else 0
            last_voter[slope] = vote.trial
    for slope in range(SLOPES):
        if support[slope] > support[winner]:
            winner = slope
    for index in range(ballot.size):
        vote = ballot.votes[index]
        if not vote.first <= winner <= vote.last:
            ballot.votes[kept], kept = vote, kept + 1
        elif vote.trial != previous:
            previous, track.snr, track.share = vote.trial, track.snr + vote.snr, track.share + vote.share
            count[vote.side] += 1
    ballot.size = kept
    if count[0] + count[1]:
        track.snr /= count[0] + count[1]
        track.share /= count[0] + count[1]
        track.slope = <float>(winner - SLOPES // 2) / SLOPE_STEPS
    track.fill_low = <float>count[0] / ballot.voters[0] if ballot.voters[0] else -1
    track.fill_high = <float>count[1] / ballot.voters[1] if ballot.voters[1] else -1
    return track
