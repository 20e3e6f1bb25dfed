"""Radix sorts, which take time in proportion to the number of items.

An *item* is a 64-bit number whose high bits are its sort key, and whose low bits are its index in the unsorted data.
"""
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ._types cimport prefetch

import numpy as np

cdef enum:
    # These are sizes.
    INDEX_BITS = 31
    DIGIT_BITS = 11
    KEY_BITS = 33
    BUCKETS = 1 << DIGIT_BITS
    FEW_ITEMS = 1 << 19  # With so few items, sorting on the two highest digits leaves hardly any out of order.
    MOVES_PER_ITEM = 8  # Sorting by insertion gives up when it has cost so much.

cdef uint64_t INDEX_MASK = (1ULL << INDEX_BITS) - 1


def sort_keys(uint64_t[::1] items):
    """Sort items in place. They must come in order of index."""
    cdef uint64_t[::1] spare = np.empty(items.shape[0], np.uint64)
    cdef uint64_t differing = 0
    cdef Py_ssize_t index
    cdef int n_bits = 64
    if items.shape[0]:
        with nogil:
            for index in range(items.shape[0]):
                differing |= items[index] ^ items[0]
            while n_bits > INDEX_BITS + 2 * DIGIT_BITS and not differing >> n_bits - 1:
                n_bits -= 1
            sort_items(&items[0], &spare[0], items.shape[0], n_bits)


def order_values(const double[:] values, int32_t[::1] order):
    """Fill `order` with a stable argsort of finite values. Return False if too many are too close to sort quickly."""
    cdef Py_ssize_t n = values.shape[0], index, place, moves = MOVES_PER_ITEM * n
    if order.shape[0] != n or n == 0:
        raise ValueError("the arrays differ in length, or are empty")
    cdef uint64_t[::1] items = np.empty(n, np.uint64), spare = np.empty(n, np.uint64)
    cdef double low = values[0], high = values[0], scale
    cdef int32_t row
    with nogil:
        for index in range(n):
            low, high = min(low, values[index]), max(high, values[index])
        scale = ((1ULL << KEY_BITS) - 2) / max(high - low, 1e-9)
        for index in range(n):
            items[index] = <uint64_t><int64_t>((values[index] - low) * scale) << INDEX_BITS | index
        sort_items(&items[0], &spare[0], n, 64)
        order[0] = items[0] & INDEX_MASK
        for index in range(1, n):
            place, row = index, items[index] & INDEX_MASK
            if (items[index] ^ items[index - 1]) <= INDEX_MASK:  # The two have one key, so their values decide.
                while place > 0 and values[order[place - 1]] > values[row]:
                    order[place] = order[place - 1]
                    place -= 1
                moves -= index - place
                if moves < 0:
                    break
            order[place] = row
    return moves >= 0


cdef void sort_items(uint64_t* items, uint64_t* spare, Py_ssize_t n, int n_bits) noexcept nogil:
    """Sort items that differ only in their lowest `n_bits` bits. Items with equal keys must be in order already."""
    if n <= FEW_ITEMS:
        sort_by_digits(items, spare, n, n_bits - 2 * DIGIT_BITS, 2)
        if sort_by_insertion(items, n, 2 * n):
            return
    sort_by_digits(items, spare, n, INDEX_BITS, 3)
    memcpy(items, spare, n * sizeof(uint64_t))


cdef inline void sort_by_digits(uint64_t* items, uint64_t* out, Py_ssize_t n, int lowest, int n_digits) noexcept nogil:
    """Sort on some digits, from the `lowest` bit up. Each digit moves the items from one array to the other."""
    cdef uint32_t[3][BUCKETS] places
    cdef Py_ssize_t index, bucket
    cdef uint32_t place
    cdef int digit
    memset(places, 0, sizeof(places))
    for index in range(n):
        for digit in range(n_digits):
            places[digit][items[index] >> lowest >> digit * DIGIT_BITS & BUCKETS - 1] += 1
    for digit in range(n_digits):
        place = 0
        for bucket in range(BUCKETS):
            places[digit][bucket], place = place, place + places[digit][bucket]
        for index in range(n):
            bucket = items[index] >> lowest + digit * DIGIT_BITS & BUCKETS - 1
            place = places[digit][bucket]
            places[digit][bucket], out[place] = place + 1, items[index]
            prefetch(out + min(place + 8, n - 1))
        items, out = out, items


cdef bint sort_by_insertion(uint64_t* items, Py_ssize_t n, Py_ssize_t moves) noexcept nogil:
    """Finish a sort that is nearly done. Return False, part way, if that takes more than so many moves."""
    cdef Py_ssize_t index, place
    cdef uint64_t item
    for index in range(1, n):
        item, place = items[index], index
        if item < items[index - 1]:
            while place > 0 and items[place - 1] > item:
                items[place] = items[place - 1]
                place -= 1
            items[place] = item
            moves -= index - place
            if moves < 0:
                return False
    return True
