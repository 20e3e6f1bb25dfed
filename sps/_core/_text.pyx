"""Rows of PRESTO's event lists to numbers."""
from libc.math cimport NAN, fabs, pow
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

from ._types cimport Event

import sys

cdef double MAX_TIME = 1e9
cdef double MAX_DM = 1e6
cdef double MAX_COUNT = 1e15
cdef double MAX_DOWNFACT = 1e8
cdef double MIN_SAMPLE_TIME = 1e-12
cdef bint LOW_BYTE_FIRST = sys.byteorder == "little"
cdef double[23] POWERS = [10.0 ** exponent for exponent in range(23)]

cdef enum:
    STOCK_WIDTH = 48  # of "%7.2f %7.2f %13.6f %10d     %3d"


cdef struct Row:
    double dm, snr, time, sample, downfact, sample_time


cdef packed struct Run:
    double dm, time, sample, sample_time
    int64_t size


def parse_events(const uint8_t[::1] text, Event[::1] events, Run[::1] runs, bint sixth_is_sample_time):
    """Parse whole lines until the text ends, an array is full, or a line is neither a row, blank nor a comment.

    A run is a stretch of rows of one trial in time order, and holds the time and sample of its last. Where it has a
    sample time, widths are in seconds; where that is 0, in samples. Returns the counts of bytes, lines, rows and runs.
    """
    if text.shape[0] == 0:
        return 0, 0, 0, 0
    cdef const uint8_t* line = &text[0]
    cdef const uint8_t* end = line + text.shape[0]
    cdef const uint8_t* newline
    cdef const uint8_t* first
    cdef const uint8_t* tail = NULL  # what followed the stock columns in the last row parsed in full
    cdef Py_ssize_t tail_size = 0, n_lines = 0, n_rows = 0, n_runs = 0
    cdef Row row
    cdef Run run = Run(NAN, 0, 0, 0, 0)
    with nogil:
        while n_rows < events.shape[0] and n_runs < runs.shape[0]:
            if (
                tail != NULL and end - line >= STOCK_WIDTH + tail_size
                and same_bytes(line + STOCK_WIDTH, tail, tail_size) and parse_stock_row(line, &row)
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
                row.sample_time *= sixth_is_sample_time
                line = newline + 1
            n_lines += 1
            if row.downfact == 0:  # a placeholder for a trial without events
                continue
            if row.dm != run.dm or row.sample_time != run.sample_time or row.time < run.time:
                if n_runs:
                    runs[n_runs - 1] = run
                n_runs, run.size = n_runs + 1, 0
            run = Run(row.dm, row.time, row.sample, row.sample_time, run.size + 1)
            events[n_rows] = Event(row.time, row.dm, <float>row.snr, <float>(row.downfact * (row.sample_time or 1)))
            n_rows += 1
        if n_runs:
            runs[n_runs - 1] = run
    return line - &text[0], n_lines, n_rows, n_runs


cdef inline bint same_bytes(const uint8_t* a, const uint8_t* b, Py_ssize_t size) noexcept nogil:
    """The usual sizes are compared without a call."""
    if size == 1:
        return a[0] == b[0]
    if 8 <= size <= 16:
        return word_at(a) == word_at(b) and word_at(a + size - 8) == word_at(b + size - 8)
    return memcmp(a, b, size) == 0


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
    if at == NULL or skip_blanks(at)[0] != b"\n" or not MIN_SAMPLE_TIME < values[5] < 1:
        values[5] = 0
    row[0] = Row(values[0], values[1], values[2], values[3], values[4], values[5])
    return (
        fabs(row.dm) < MAX_DM and fabs(row.time) < MAX_TIME and 0 <= row.sample < MAX_COUNT
        and (1 <= row.downfact < MAX_DOWNFACT or (row.downfact == 0 and row.snr == 0))
        and row.sample == <int64_t>row.sample and row.downfact == <int64_t>row.downfact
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
        if in_fraction:
            return NULL
        return skip_non_finite(at)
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
