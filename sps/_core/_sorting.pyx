"""Sorts that take time in proportion to the data."""
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ._types cimport Event

import numpy as np

cdef enum:
    INDEX_BITS = 31  # an item is its key above its index
    DIGIT_BITS = 11
    DIGITS = 3
    BUCKETS = 1 << DIGIT_BITS
    MOVES_PER_ITEM = 8  # what sorting by insertion may cost before it gives up

cdef uint64_t INDEX_MASK = (1ULL << INDEX_BITS) - 1


def sort_keys(uint64_t[::1] items):
    """A stable sort by the leading 33 bits."""
    cdef uint64_t[::1] spare = np.empty(items.shape[0], np.uint64)
    if items.shape[0]:
        with nogil:
            radix_sort(&items[0], &spare[0], items.shape[0])
            memcpy(&items[0], &spare[0], items.shape[0] * sizeof(uint64_t))


def order_values(const double[:] values, int32_t[::1] order):
    """A stable argsort of finite values. Returns False if too many are close and yet out of order."""
    cdef Py_ssize_t n = values.shape[0], index, place, moves = MOVES_PER_ITEM * n
    if order.shape[0] != n or n == 0:
        raise ValueError("the arrays differ in length, or are empty")
    cdef uint64_t[::1] keyed = np.empty(n, np.uint64), items = np.empty(n, np.uint64)
    cdef double low = values[0], high = values[0], scale
    cdef int32_t own
    with nogil:
        for index in range(n):
            low, high = min(low, values[index]), max(high, values[index])
        scale = ((1ULL << DIGITS * DIGIT_BITS) - 2) / max(high - low, 1e-9)
        for index in range(n):
            keyed[index] = <uint64_t><int64_t>((values[index] - low) * scale) << INDEX_BITS | index
        radix_sort(&keyed[0], &items[0], n)
        order[0] = items[0] & INDEX_MASK
        for index in range(1, n):
            place, own = index, items[index] & INDEX_MASK
            if (items[index] ^ items[index - 1]) <= INDEX_MASK:  # the keys cannot tell them apart
                while place > 0 and values[order[place - 1]] > values[own]:
                    order[place] = order[place - 1]
                    place -= 1
                moves -= index - place
                if moves < 0:
                    break
            order[place] = own
    return moves >= 0


def count_below(const double[:] grid, const double[:] values, bint or_equal):
    """As `np.searchsorted` for values that are sorted too, in one walk along the grid."""
    counts = np.empty(values.shape[0], np.int64)
    cdef int64_t[::1] out = counts
    cdef Py_ssize_t index, place = 0
    with nogil:
        for index in range(values.shape[0]):
            while place < grid.shape[0] and (grid[place] <= values[index] if or_equal else grid[place] < values[index]):
                place += 1
            out[index] = place
    return counts


def find_runs(const Event[::1] events, int64_t[::1] starts):
    """Where each run of one DM begins. Returns their number; `starts` needs room for one more than the events."""
    cdef Py_ssize_t index, count = events.shape[0] > 0
    if starts.shape[0] <= events.shape[0]:
        raise ValueError("there is no room for the runs")
    with nogil:
        starts[0] = 0
        for index in range(1, events.shape[0]):
            starts[count] = index
            count += events[index].dm != events[index - 1].dm
    return count


def gather_runs(
    const Event[::1] events, const int64_t[::1] starts, const int64_t[::1] stops, float min_snr,
    Event[::1] out, int64_t[::1] ends,
):
    """Copy runs that are in order of DM, sorted, and without repeats or events below `min_snr`.

    `ends` gets the number of events copied after each run. Returns False if the runs are too untidy.
    """
    cdef Py_ssize_t run, index, place, count = 0, moves = MOVES_PER_ITEM * events.shape[0]
    cdef Event event
    if not starts.shape[0] == stops.shape[0] == ends.shape[0] or out.shape[0] != events.shape[0]:
        raise ValueError("the arrays differ in length")
    with nogil:
        for run in range(starts.shape[0]):
            for index in range(starts[run], stops[run]):
                event, place = events[index], count
                if not event.snr >= min_snr:
                    continue
                if count == 0 or (event.time > out[count - 1].time) | (event.dm > out[count - 1].dm):  # as nearly all
                    out[count] = event
                    count += 1
                    continue
                while place > 0 and precedes(&event, &out[place - 1]):
                    place -= 1
                moves -= count - place
                if moves < 0:
                    with gil:
                        return False
                if place == 0 or precedes(&out[place - 1], &event):
                    out[count] = event
                    rotate(&out[place], count - place)
                    count += 1
            ends[run] = count
    return True


cdef inline bint precedes(const Event* a, const Event* b) noexcept nogil:
    if (a.dm == b.dm) & (a.time == b.time):
        return a.width < b.width or (a.width == b.width and a.snr < b.snr)
    return (a.dm < b.dm) | ((a.dm == b.dm) & (a.time < b.time))


cdef inline void rotate(Event* first, Py_ssize_t last) noexcept nogil:
    """Bring the last event to the front."""
    cdef Event moved = first[last]
    cdef Py_ssize_t index
    for index in range(last, 0, -1):
        first[index] = first[index - 1]
    first[0] = moved


cdef void radix_sort(uint64_t* items, uint64_t* out, Py_ssize_t n) noexcept nogil:
    """Spoils `items`."""
    cdef uint32_t[DIGITS][BUCKETS] places
    cdef Py_ssize_t index, digit, bucket
    cdef uint32_t total
    cdef uint64_t item
    memset(places, 0, sizeof(places))
    for index in range(n):
        item = items[index]
        for digit in range(DIGITS):
            places[digit][item >> INDEX_BITS + digit * DIGIT_BITS & BUCKETS - 1] += 1
    for digit in range(DIGITS):
        total = 0
        for bucket in range(BUCKETS):
            places[digit][bucket], total = total, total + places[digit][bucket]
        for index in range(n):
            item = items[index]
            bucket = item >> INDEX_BITS + digit * DIGIT_BITS & BUCKETS - 1
            out[places[digit][bucket]] = item
            places[digit][bucket] += 1
        items, out = out, items
