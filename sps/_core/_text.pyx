"""Read the rows of PRESTO's event lists into arrays of numbers.

Nearly all rows are "stock": printed by PRESTO itself, in columns of fixed width. `_stock_row.h` reads those quickly,
and any other row is parsed number by number.
"""
from libc.math cimport NAN, fabs, pow
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp

from ._types cimport Event

import sys

# These limits lie far beyond any search's numbers. `check_row` in Python has the same.
cdef double MAX_TIME = 1e9  # seconds
cdef double MAX_DM = 1e6
cdef double MAX_COUNT = 1e15
cdef double MAX_DOWNFACT = 1e8
cdef double MIN_SAMPLE_TIME = 1e-12  # seconds
cdef bint LOW_BYTE_FIRST = sys.byteorder == "little"
cdef double[23] POWERS = [10.0 ** exponent for exponent in range(23)]  # all that a double holds exactly


cdef extern from "_stock_row.h" nogil:
    enum: STOCK_WIDTH
    ctypedef struct StockRow:
        double time, snr, downfact
    bint is_stock(const uint8_t* line)  # It also reads the newline before the line.
    StockRow stock_row(const uint8_t* line)
    double stock_dm(const uint8_t* line)
    double stock_sample(const uint8_t* line)
    uint64_t word_at(const uint8_t* at)


cdef struct Row:
    double dm, snr, time, sample, downfact, sample_time


cdef packed struct Run:
    double dm, time, sample, sample_time
    int64_t size


cdef struct Output:
    Event* events
    Run* runs
    Py_ssize_t n_events, n_runs, max_events, max_runs


def parse_events(const uint8_t[::1] text, Event[::1] events, Run[::1] runs, bint sixth_is_sample_time):
    """Parse whole lines until the text ends, an array is full, or a line is neither a row, blank nor a comment.

    A run is a stretch of rows of one trial in time order, and holds the time and sample of its last. Where it has a
    sample time, widths are in seconds; where that is 0, in samples. Returns the counts of bytes, lines, rows and runs.
    """
    if text.shape[0] == 0 or events.shape[0] == 0 or runs.shape[0] == 0:
        return 0, 0, 0, 0
    cdef const uint8_t* start = &text[0]
    cdef const uint8_t* end = start + text.shape[0]
    cdef const uint8_t* line = start
    cdef const uint8_t* newline
    cdef const uint8_t* first
    cdef Output out = Output(&events[0], &runs[0], 0, 0, events.shape[0], runs.shape[0])
    cdef Py_ssize_t n_lines = 0, n_alike, size
    cdef Row row
    with nogil:
        while out.n_events < out.max_events and out.n_runs < out.max_runs:
            newline = <const uint8_t*>memchr(line, b"\n", end - line)
            if newline == NULL:
                break
            first, size, n_alike = skip_blanks(line), newline + 1 - line, 0
            if first != newline and first[0] != b"#":
                if not parse_any_row(first, &row):
                    break
                if row.downfact:  # A row without one stands for a trial without events.
                    row.sample_time *= sixth_is_sample_time
                    add_row(&out, &row)
                    if (
                        LOW_BYTE_FIRST and line > start and size > STOCK_WIDTH
                        and is_gap(line[STOCK_WIDTH]) and is_stock(line)
                    ):
                        n_alike = add_rows_like(&out, line, size, (end - line) // size - 1)
            line, n_lines = line + (1 + n_alike) * size, n_lines + 1 + n_alike
    return line - start, n_lines, out.n_events, out.n_runs


cdef inline void add_row(Output* out, const Row* row) noexcept nogil:
    cdef Run* run = out.runs + max(out.n_runs - 1, 0)
    if out.n_runs == 0 or row.dm != run.dm or row.sample_time != run.sample_time or row.time < run.time:
        run = out.runs + out.n_runs
        run.dm, run.sample_time, run.size = row.dm, row.sample_time, 0
        out.n_runs += 1
    run.time, run.sample = row.time, row.sample
    run.size += 1
    set_event(out.events + out.n_events, row.time, row.dm, row.snr, row.downfact * (row.sample_time or 1))
    out.n_events += 1


cdef Py_ssize_t add_rows_like(Output* out, const uint8_t* model, Py_ssize_t size, Py_ssize_t most) noexcept nogil:
    """Add up to `most` stock rows that follow `model`, the row just added, and return their count.

    They must have its `size` in bytes, and the same text after the fifth column, which may be the sample time.
    """
    cdef Run* run = out.runs + out.n_runs - 1
    cdef Run* last_run = out.runs + out.max_runs - 1
    cdef Event* events = out.events + out.n_events
    cdef const uint8_t* line = model
    cdef double dm = run.dm, previous = run.time, sample_time = run.sample_time, unit = sample_time or 1
    cdef StockRow row
    cdef Py_ssize_t count = 0, run_start = -run.size, tail = size - STOCK_WIDTH
    most = min(most, out.max_events - out.n_events)
    while count < most and run < last_run:
        line += size
        row = stock_row(line)
        if not (is_stock(line) and row.downfact > 0 and same_bytes(line + STOCK_WIDTH, model + STOCK_WIDTH, tail)):
            line -= size
            break
        if word_at(line) != word_at(line - size) or row.time < previous:  # The DM is another, or time starts again.
            run.time, run.sample, run.size = previous, stock_sample(line - size), count - run_start
            run, run_start, dm = run + 1, count, stock_dm(line)
            run.dm, run.sample_time = dm, sample_time
        set_event(events + count, row.time, dm, row.snr, row.downfact * unit)
        count, previous = count + 1, row.time
    run.time, run.sample, run.size = previous, stock_sample(line), count - run_start
    out.n_events, out.n_runs = out.n_events + count, run + 1 - out.runs
    return count


cdef inline void set_event(Event* event, double time, double dm, double snr, double width) noexcept nogil:
    event.time, event.dm, event.snr, event.width = time, dm, <float>snr, <float>width


cdef inline bint same_bytes(const uint8_t* a, const uint8_t* b, Py_ssize_t size) noexcept nogil:
    """Compare bytes, and spare the call of `memcmp` for the usual sizes."""
    if size == 1:
        return a[0] == b[0]
    if 8 <= size <= 16:
        return word_at(a) == word_at(b) and word_at(a + size - 8) == word_at(b + size - 8)
    return memcmp(a, b, size) == 0


cdef bint parse_any_row(const uint8_t* at, Row* row) noexcept nogil:
    """Read a row of five or six numbers between blanks, and tell whether it is an event."""
    cdef double[6] values
    cdef int column
    for column in range(5):
        at = parse_number(at, &values[column])
        if at == NULL:
            return False
        at = skip_blanks(at)
    values[5] = 0
    if at[0] != b"\n":
        at = parse_number(at, &values[5])
    # A sixth column is the sample time only if it is the last, and under a second. Users add other columns too.
    if at == NULL or skip_blanks(at)[0] != b"\n" or not MIN_SAMPLE_TIME < values[5] < 1:
        values[5] = 0
    row.dm, row.snr, row.time = values[0], values[1], values[2]
    row.sample, row.downfact, row.sample_time = values[3], values[4], values[5]
    return (
        fabs(row.dm) < MAX_DM and fabs(row.time) < MAX_TIME and fabs(row.sample) < MAX_COUNT
        and (row.sample >= 0 or row.time < 0)  # A burst may begin before the data do.
        and (1 <= row.downfact < MAX_DOWNFACT or (row.downfact == 0 and row.snr == 0))
        and row.sample == <int64_t>row.sample and row.downfact == <int64_t>row.downfact
    )


cdef inline const uint8_t* parse_number(const uint8_t* start, double* value) noexcept nogil:
    """Read a number, and return where it ends, or NULL if it is none. A newline must follow somewhere."""
    cdef const uint8_t* at = start
    cdef const uint8_t* point
    cdef uint64_t digits = 0
    while is_digit(at[0]):
        digits, at = 10 * digits + (at[0] - 48), at + 1
    point = at
    if at[0] == b".":
        at += 1
        while is_digit(at[0]):
            digits, at = 10 * digits + (at[0] - 48), at + 1
    if point == start or at - start > 15 or not is_gap(at[0]):
        return parse_rare_number(start, value)
    value[0] = <int64_t>digits / POWERS[at - point - 1] if at > point else <int64_t>digits
    return at


cdef const uint8_t* parse_rare_number(const uint8_t* at, double* value) noexcept nogil:
    """As `parse_number`, for a number with a sign, an exponent or many digits, and for inf and nan."""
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
    """Return where an "inf" or a "nan" ends, or NULL for any other word. `| 32` puts a letter in lower case."""
    if not (
        (at[0] | 32 == b"i" and at[1] | 32 == b"n" and at[2] | 32 == b"f")
        or (at[0] | 32 == b"n" and at[1] | 32 == b"a" and at[2] | 32 == b"n")
    ):
        return NULL
    while not is_gap(at[0]):
        at += 1
    return at


cdef inline const uint8_t* skip_blanks(const uint8_t* at) noexcept nogil:
    while at[0] == b" ":
        at += 1
    while at[0] != b"\n" and is_gap(at[0]):
        at += 1
    return at


cdef inline bint is_gap(uint8_t byte) noexcept nogil:
    return byte == b" " or byte == b"\n" or byte == b"\t" or byte == b"\r"


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return 48 <= byte <= 57
