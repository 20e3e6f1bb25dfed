"""The shape of the events around a peak, sampled in rings of DM error.

Distance is in natural units: the DM error that smears the pulse by its own width. Every event in the peak's bow tie
counts, whichever group it is in, so the shape does not depend on where grouping drew its lines. A few trials stand
for each ring, so a pulse costs the same on any DM grid and in any storm.

Far from the peak, events too bright to be its wings vote for the straight tracks through it on which they would
lie. A narrow-band signal makes such a track. A peak that is only the sum of the tracks that cross there is no pulse.

All this gives features of stored models, so the numbers here cannot change.
"""
from libc.math cimport fabs, fabsf, log2f, sqrt, sqrtf
from libc.stdint cimport int64_t
from libc.string cimport memset

from ._grid cimport Grid, first_trial_from, index_trials
from ._types cimport Event, Trial, check_rows, check_trials

import numpy as np

cdef enum:
    # These are sizes.
    TRIALS_PER_RING = 5
    EVENTS_PER_SIDE = 12  # In a crowded trial, only so many events to each side of the bow tie's middle are seen.
    MAX_RINGS = 12
    MAX_SAMPLES = 2 * MAX_RINGS * TRIALS_PER_RING
    MAX_VOTES = MAX_SAMPLES * 2 * EVENTS_PER_SIDE
    SLOPE_STEPS = 32  # The slopes of tracks take so many steps from the top of the band to its bottom.
    SLOPES = SLOPE_STEPS + 3

cdef double RING_HALF_WIDTH = sqrt(2)  # A ring reaches this factor inward and outward, so that the rings touch.

# These are tuned.
cdef double SLACK = 1.0  # The bow tie is widened by so many widths.
cdef float NEAREST_VOTER = 2.8  # Within so many natural units, the slope from the peak to an event is too vague.
cdef float WING_MARGIN = 1.5  # An event votes if it is so many times brighter than the peak's wing would be.


cdef packed struct Ring:
    float trials  # the number that were sampled; 0 beyond the DM range
    float fill  # the share of them that have an event
    # The next four are means over the brightest event of each trial that has one.
    float distance
    float snr
    float growth  # log2 of the event's width over the peak's
    float lag  # its aligned time after the peak, in the peak's widths
    float top_snr  # the highest S/N in the ring


cdef packed struct Track:
    float fill_low, fill_high  # on each side, the share of the sampled trials that have an event on it, or -1
    float snr  # the mean S/N of those events
    float share  # the mean S/N that they would add to the peak's boxcar
    float slope  # 0.5 at the top of the band, -0.5 at the bottom


cdef struct Sample:
    # One trial in one ring.
    const Trial* trial
    Ring* ring
    double time  # the peak's time, as this trial would report it
    Py_ssize_t event, left  # the start and the length of the range in which `locate` looks for that time


cdef struct Vote:
    # One event, and the tracks through the peak on which it could lie.
    int trial, side
    int first, last  # the slopes of those tracks
    float snr, share


cdef struct Ballot:
    int size
    int[2] voters  # the trials that were sampled on each side
    Vote[MAX_VOTES] votes


RING = np.dtype([(name, "f4") for name in ("trials", "fill", "distance", "snr", "growth", "lag", "top_snr")])
TRACK = np.dtype([(name, "f4") for name in ("fill_low", "fill_high", "snr", "share", "slope")])


def sample_rings(
    const Event[::1] events, const Trial[::1] trials, double sweep, const Event[::1] peaks,
    const int64_t[::1] order, const double[::1] radii, Ring[:, :, ::1] rings, Track[:, ::1] tracks,
):
    """Sample the events around each peak, in the given order. The peaks' times must be aligned.

    It fills `rings[peak, side, ring]`, with side 0 toward lower DM, and `tracks[peak]`, the strongest first.
    """
    cdef Py_ssize_t rank, peak, side, index, count
    cdef double unit
    cdef Sample[MAX_SAMPLES] samples
    cdef Ballot ballot
    cdef Grid grid
    check_trials(trials, events.shape[0])
    check_rows(order, peaks.shape[0])
    if not rings.shape[0] == tracks.shape[0] == peaks.shape[0] or rings.shape[1] != 2:
        raise ValueError("the arrays differ in shape")
    if not rings.shape[2] == radii.shape[0] <= MAX_RINGS:
        raise ValueError("the radii do not fit the rings")
    if events.shape[0] == 0 or trials.shape[0] == 0:
        return
    cdef double[::1] trial_dms = np.empty(trials.shape[0])
    with nogil:
        index_trials(&grid, trials, trial_dms)
        for rank in range(order.shape[0]):
            peak = order[rank]
            unit, count = peaks[peak].width / sweep, 0
            for side in range(2):
                for index in range(radii.shape[0]):
                    count += choose_trials(
                        &grid, peaks[peak], (2 * side - 1) * radii[index] * unit,
                        &rings[peak, side, index], samples + count,
                    )
            locate(&events[0], samples, count)
            ballot.size = ballot.voters[0] = ballot.voters[1] = 0
            for index in range(count):
                read_sample(&events[0], &samples[index], peaks[peak], unit, &ballot)
            for side in range(2):
                for index in range(radii.shape[0]):
                    average(&rings[peak, side, index])
            for index in range(tracks.shape[1]):
                tracks[peak, index] = elect(&ballot)


cdef inline Py_ssize_t choose_trials(
    const Grid* grid, Event peak, double offset, Ring* ring, Sample* samples
) noexcept nogil:
    """Spread a few samples over the ring at a DM offset from the peak, and return their number."""
    cdef double inner = peak.dm + offset / RING_HALF_WIDTH, outer = peak.dm + offset * RING_HALF_WIDTH
    cdef Py_ssize_t first = first_trial_from(grid, min(inner, outer))
    cdef Py_ssize_t stop = first_trial_from(grid, max(inner, outer))
    cdef unsigned int count, index
    cdef const Trial* trial
    ring[0] = Ring(0, 0, 0, 0, 0, 0, 0)
    if first >= stop:  # On a coarse grid the ring has no trial, so the next one outward stands for it.
        first -= offset < 0
        stop = first + 1
        if first < 0 or stop > grid.size:
            return 0
    ring.trials = count = min(stop - first, <Py_ssize_t>TRIALS_PER_RING)
    for index in range(count):
        trial = &grid.trials[first + <Py_ssize_t>((index + 0.5) * (stop - first) / count)]
        samples[index] = Sample(trial, ring, peak.time - trial.shift, trial.first, trial.stop - trial.first)
    return count


cdef inline void locate(const Event* events, Sample* samples, Py_ssize_t count) noexcept nogil:
    """Find each sample's first event at or after its time.

    It bisects all the trials at once, so that their waits for memory overlap.
    """
    cdef Py_ssize_t index, half, most = 0
    cdef Sample* sample
    for index in range(count):
        most = max(most, samples[index].left)
        samples[index].event = samples[index].event if samples[index].left else 0
    while most > 1:
        for index in range(count):
            sample = &samples[index]
            half = sample.left >> 1
            sample.event += half & -<Py_ssize_t>(events[sample.event + half].time < sample.time)
            sample.left -= half
        most -= most >> 1
    for index in range(count):
        sample = &samples[index]
        sample.event = sample.event + (events[sample.event].time < sample.time) if sample.left else sample.trial.first


cdef inline void read_sample(
    const Event* events, const Sample* sample, Event peak, double unit, Ballot* ballot
) noexcept nogil:
    """Add the trial's events in the bow tie to the sums of its ring, and let them vote."""
    cdef double distance = (sample.trial.dm - peak.dm) / unit, reach = (fabs(distance) / 2 + SLACK) * peak.width
    cdef Py_ssize_t lowest = max(sample.trial.first, sample.event - EVENTS_PER_SIDE)
    cdef Py_ssize_t highest = min(sample.trial.stop, sample.event + EVENTS_PER_SIDE)
    cdef Py_ssize_t begin = sample.event, end = sample.event, best, event
    cdef Ring* ring = sample.ring
    while begin > lowest and events[begin - 1].time >= sample.time - reach:
        begin -= 1
    while end < highest and events[end].time <= sample.time + reach:
        end += 1
    if fabs(distance) >= NEAREST_VOTER:
        for event in range(begin, end):
            cast_vote(ballot, events[event], peak, distance, (events[event].time - sample.time) / peak.width)
        ballot.voters[distance > 0] += 1
    if begin == end:
        return
    best = begin
    for event in range(begin + 1, end):
        if events[event].snr > events[best].snr:
            best = event
    ring.fill += 1
    ring.distance += fabs(distance)
    ring.snr += events[best].snr
    ring.growth += log2f(events[best].width / peak.width)
    ring.lag += (events[best].time - sample.time) / peak.width
    ring.top_snr = max(ring.top_snr, events[best].snr)


cdef inline void average(Ring* ring) noexcept nogil:
    """Turn a ring's sums into means."""
    cdef float filled = max(ring.fill, 1)
    ring.distance /= filled
    ring.snr /= filled
    ring.growth /= filled
    ring.lag /= filled
    ring.fill /= max(ring.trials, 1)


cdef inline void cast_vote(Ballot* ballot, Event event, Event peak, float distance, float lag) noexcept nogil:
    """If an event is too bright to be the peak's wing, let it vote for the slopes that lead from the peak to it."""
    cdef float boxcar = event.width / peak.width, root = sqrtf(boxcar)
    if not event.snr > WING_MARGIN * peak.snr * root / max(fabsf(distance), boxcar):
        return
    cdef float middle = lag / distance * SLOPE_STEPS + SLOPES // 2
    cdef float reach = <float>0.5 * max((1 + boxcar) / fabsf(distance) * SLOPE_STEPS, 1)
    cdef float low = middle - reach, high = middle + reach
    if low <= SLOPES - 1 and high >= 0:  # This is false for NaN too.
        ballot.votes[ballot.size] = Vote(
            ballot.voters[0] + ballot.voters[1], distance > 0,
            SLOPES - <int>(SLOPES - max(low, 0)), <int>min(high, SLOPES - 1),  # rounded inward
            event.snr, event.snr * min(boxcar, 1) / root,
        )
        ballot.size += 1


cdef Track elect(Ballot* ballot) noexcept nogil:
    """Return the track that has the most S/N in its votes, counting each trial once, and remove those votes."""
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
    slope = winner
    while slope + 1 < SLOPES and support[slope + 1] == support[winner]:
        slope += 1
    winner = (winner + slope) // 2  # Among slopes that tie, the middle one wins.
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
