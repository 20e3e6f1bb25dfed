"""Rows of PRESTO's event lists to numbers."""
from libc.math cimport NAN, fabs, pow
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

from ._types cimport Event

import sys

cdef double MAX_TIME = 1e9
cdef double MAX_DM = 1e6
cdef double MAX_COUNT = 1e15
cdef bint LOW_BYTE_FIRST = sys.byteorder == "little"
cdef double[23] POWERS = [10.0 ** exponent for exponent in range(23)]

cdef enum:
    STOCK_WIDTH = 48  # of "%7.2f %7.2f %13.6f %10d     %3d"


cdef struct Row:
    double dm, snr, time, sample, downfact, sample_time


def parse_events(const uint8_t[::1] text, Event[::1] events, double[::1] sample_times):
    """Parse whole lines until the text ends, the arrays are full, or a line is neither a row, blank nor a comment.

    `width` gets the boxcar's length in samples. `sample_times` gets a sixth column where there is one, and
    otherwise MINUS Time / Sample, which the caller has to refine. Returns the counts of bytes, lines and rows taken.
    """
    if text.shape[0] == 0:
        return 0, 0, 0
    cdef const uint8_t* line = &text[0]
    cdef const uint8_t* end = line + text.shape[0]
    cdef const uint8_t* newline
    cdef const uint8_t* first
    cdef const uint8_t* tail = NULL  # what followed the stock columns in the last row parsed in full
    cdef Py_ssize_t tail_size = 0, n_lines = 0, n_rows = 0, room = min(events.shape[0], sample_times.shape[0])
    cdef Row row
    with nogil:
        while n_rows < room:
            if (
                tail != NULL and end - line >= STOCK_WIDTH + tail_size
                and memcmp(line + STOCK_WIDTH, tail, tail_size) == 0 and parse_stock_row(line, &row)
            ):
                line += STOCK_WIDTH + tail_size
            else:
                newline = <const uint8_t*>memchr(line, b"\n", end - line)
                if newline == NULL:
                    break
                first = skip_blanks(line)
                if first == newline or first[0] == b"#":
                    line, n_lines = newline + 1, n_lines + 1
                    continue
                tail = NULL
                if LOW_BYTE_FIRST and newline - line >= STOCK_WIDTH and is_gap(line[STOCK_WIDTH]):
                    if parse_stock_row(line, &row):
                        tail, tail_size = line + STOCK_WIDTH, newline + 1 - line - STOCK_WIDTH
                if not parse_any_row(first, &row):
                    break
                line = newline + 1
            n_lines += 1
            if row.downfact == 0:  # a placeholder for a trial without events
                continue
            events[n_rows] = Event(row.time, row.dm, <float>row.snr, <float>row.downfact)
            if row.sample_time > 0:
                sample_times[n_rows] = row.sample_time
            else:
                sample_times[n_rows] = -fabs(row.time) / row.sample if row.sample > 0 else 0
            n_rows += 1
    return line - &text[0], n_lines, n_rows


cdef bint parse_any_row(const uint8_t* at, Row* row) noexcept nogil:
    cdef double[6] values
    cdef int column
    for column in range(5):
        at = parse_number(at, &values[column])
        if at == NULL:
            return False
        at = skip_blanks(at)
    at = parse_number(at, &values[5])
    # A sixth column of text, or one among several more, is somebody's addition.
    if at == NULL or skip_blanks(at)[0] != b"\n" or not 0 < values[5] < 1:
        values[5] = 0
    row[0] = Row(values[0], values[1], values[2], values[3], values[4], values[5])
    return (
        fabs(row.dm) < MAX_DM and fabs(row.time) < MAX_TIME and 0 <= row.sample < MAX_COUNT
        and (1 <= row.downfact < MAX_COUNT or (row.downfact == 0 and row.snr == 0))
    )


cdef inline const uint8_t* parse_number(const uint8_t* at, double* value) noexcept nogil:
    """Returns where the number ends, or NULL if it is none. A newline must follow somewhere."""
    cdef bint negative = at[0] == b"-", in_fraction = False, any_digit = False
    cdef uint64_t digits = 0
    cdef Py_ssize_t exponent = 0, stated = 0, sign
    at += negative or at[0] == b"+"
    while is_digit(at[0]) or (at[0] == b"." and not in_fraction):
        if at[0] == b".":
            in_fraction = True
        elif digits < 100000000000000000ULL:
            digits, exponent, any_digit = 10 * digits + (at[0] - 48), exponent - in_fraction, True
        else:
            exponent += not in_fraction
        at += 1
    if not any_digit:
        value[0] = NAN
        return NULL if in_fraction else skip_non_finite(at)
    if at[0] | 32 == b"e":
        sign = -1 if at[1] == b"-" else 1
        at += 1 + (at[1] == b"-" or at[1] == b"+")
        if not is_digit(at[0]):
            return NULL
        while is_digit(at[0]):
            stated, at = min(10 * stated + (at[0] - 48), 9999), at + 1
        exponent += sign * stated
    # One division of exact numbers rounds correctly, as Python's float() does.
    value[0] = digits / POWERS[-exponent] if -22 <= exponent <= 0 else digits * pow(10, exponent)
    if negative:
        value[0] = -value[0]
    return at if is_gap(at[0]) else NULL


cdef const uint8_t* skip_non_finite(const uint8_t* at) noexcept nogil:
    if not (
        (at[0] | 32 == b"i" and at[1] | 32 == b"n" and at[2] | 32 == b"f")
        or (at[0] | 32 == b"n" and at[1] | 32 == b"a" and at[2] | 32 == b"n")
    ):
        return NULL
    while not is_gap(at[0]):
        at += 1
    return at


cdef inline bint parse_stock_row(const uint8_t* line, Row* row) noexcept nogil:
    """The fast path: fixed columns are read eight characters at a time, with no branch to mispredict."""
    cdef uint64_t bad = (line[7] ^ 32) | (line[15] ^ 32) | (line[22] ^ 46) | ((word_at(line + 29) ^ 0x202020) << 40)
    cdef uint64_t seconds = right_aligned(word_at(line + 16) << 16 | 0x2020, &bad)
    cdef uint64_t microseconds = right_aligned(word_at(line + 23) << 16 | 0x3030, &bad)
    row.dm = hundredths(word_at(line), &bad)
    row.snr = hundredths(word_at(line + 8), &bad)
    row.time = <long long>(1000000 * seconds + microseconds) / 1e6
    row.sample = <long long>right_aligned(word_at(line + 32), &bad)
    row.downfact = <long long>right_aligned(word_at(line + 40), &bad)
    return bad == 0 and line[40] == 32 and row.downfact > 0


cdef inline double hundredths(uint64_t word, uint64_t* bad) noexcept nogil:
    """The "%7.2f" at the start of a word."""
    bad[0] |= ((word >> 32) & 0xFF ^ 46) | (~word >> 24 & 0x10)
    return <long long>right_aligned(0x2020 | (word & 0xFFFFFFFFULL) << 16 | (word >> 40) << 48, bad) / 100.0


cdef inline uint64_t right_aligned(uint64_t word, uint64_t* bad) noexcept nogil:
    """The value of eight characters: spaces, then at least one digit. Anything else sets bits in `bad`."""
    cdef uint64_t ones = 0x0101010101010101ULL
    cdef uint64_t digit_bytes = ((word >> 4) & ones) * 0xFF
    cdef uint64_t value = word & digit_bytes & (15 * ones)
    bad[0] |= word ^ (32 * ones | (digit_bytes & (16 * ones)) | value)
    bad[0] |= ((value + 6 * ones) & (16 * ones)) | (digit_bytes << 8 & ~digit_bytes) | (~digit_bytes >> 56)
    value = (value * 2561 >> 8) & 0x00FF00FF00FF00FFULL
    value = (value * 6553601 >> 16) & 0x0000FFFF0000FFFFULL
    return value * 42949672960001ULL >> 32


cdef inline uint64_t word_at(const uint8_t* at) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, at, 8)
    return word


cdef inline const uint8_t* skip_blanks(const uint8_t* at) noexcept nogil:
    while at[0] == b" " or at[0] == b"\t" or at[0] == b"\r":
        at += 1
    return at


cdef inline bint is_gap(uint8_t byte) noexcept nogil:
    return byte == b" " or byte == b"\n" or byte == b"\t" or byte == b"\r"


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return 48 <= byte <= 57
