from itertools import product

import numpy as np
import pytest
from event_files import presto_text
from hypothesis import example, given
from hypothesis import strategies as st

from sps._core._text import parse_events
from sps.base.tables import EVENT
from sps.io.events.format import RUN

ROW = st.tuples(
    st.sampled_from([0.0, 0.01, 56.77, 9999.99, 10000.5, -1.5]),
    st.integers(1, 1_200_000).map(lambda hundredths: hundredths / 100),
    st.integers(0, 10**6) | st.integers(0, 2 * 10**10),
    st.sampled_from([1, 30, 300, 1000]),
    st.sampled_from([6.4e-05, 0.00049152]),
)


def parse(text, room=None, run_room=None):
    """An exact-size copy lets AddressSanitizer see any read past the text."""
    events, runs = np.zeros(room or len(text) // 10 + 1, EVENT), np.zeros(run_room or len(text) // 10 + 2, RUN)
    size, n_lines, n_events, n_runs = parse_events(np.frombuffer(text, np.uint8).copy().data, events, runs, True)
    return size, n_lines, events[:n_events], runs[:n_runs]


def by_python(text):
    rows = [[*map(float, line.split()[:5]), *line.split()[5:]] for line in text.split(b"\n")[:-1] if _is_row(line)]
    return [row for row in rows if row[4]]


def _is_row(line):
    return line.strip() and not line.strip().startswith(b"#")


def assert_agrees_with_python(text):
    size, n_lines, events, runs = parse(text)
    rows = by_python(text[:size])
    assert n_lines == text[:size].count(b"\n")
    assert len(events) == len(rows) == runs["size"].sum()
    np.testing.assert_allclose(events["dm"], [row[0] for row in rows], rtol=1e-15, atol=1e-300)
    np.testing.assert_allclose(events["time"], [row[2] for row in rows], rtol=1e-15, atol=1e-300)
    for event, row, unit in zip(events, rows, np.repeat(runs["sample_time"], runs["size"]), strict=True):
        assert event["width"] == np.float32(row[4] * (unit or 1))
        if abs(row[1]) < 1e38:
            assert event["snr"] == np.float32(row[1])
    assert runs["sample"].tolist() == [rows[stop - 1][3] for stop in np.cumsum(runs["size"])]
    return size


@given(st.lists(ROW, max_size=30), st.booleans(), st.booleans())
def test_presto_rows_parse_to_exactly_what_python_reads(rows, six, in_order):
    text = presto_text(sorted(rows, key=lambda row: (row[0], row[2])) if in_order else rows, six).encode()
    assert assert_agrees_with_python(text) == len(text)
    events = parse(text)[2]
    assert events[["dm", "time"]].tolist() == [(row[0], row[2]) for row in by_python(text)]


@given(
    st.lists(ROW, min_size=4, max_size=6), st.lists(st.tuples(st.integers(0, 999), st.sampled_from(b" .-e09#\n\t:\0")))
)
@example([(1.0, 5.0, 100, 1, 6.4e-05)] * 4, [(53 + 2 * 49 + 38, 32)])
def test_a_damaged_row_is_refused_or_read_as_python_would(rows, edits):
    text = bytearray(presto_text(rows).encode())
    for place, byte in edits[:3]:
        text[place % len(text)] = byte
    assert_agrees_with_python(bytes(text))


def test_every_byte_in_every_place_of_a_stock_row_is_refused_or_read_as_python_would():
    header, row = presto_text([(1234.56, 789.12, 543_210_987, 345, 4e-4)]).encode().splitlines(keepends=True)
    for stock in (row, b"   1.00    5.00      0.400000       1000       2\n"):
        for place, byte in product(range(len(stock) - 1), [*range(31, 60), 0, 9, 10, 127, 128, 176, 255]):
            assert_agrees_with_python(header + stock + stock[:place] + bytes([byte]) + stock[place + 1 :])


@given(st.binary(max_size=200) | st.text("0123456789 .e+-\n\r\tinfa#", max_size=200).map(str.encode))
def test_any_bytes_are_taken_only_in_whole_lines(text):
    size = parse(text)[0]
    assert size == 0 or text[size - 1] == ord("\n")


@pytest.mark.parametrize(("room", "run_room"), [(1, 9), (4, 9), (9, 1), (9, 2), (9, 3)])
def test_full_arrays_stop_the_kernel_at_a_line(room, run_room):
    text = presto_text([(dm, 6.0, 10, 2, 1e-3) for dm in range(8)]).encode()
    size, n_lines, events, runs = parse(text, room, run_room)
    assert events["dm"].tolist() == runs["dm"].tolist() == list(range(min(room, run_room)))
    assert text[:size].count(b"\n") == n_lines == len(events) + 1


@pytest.mark.parametrize(
    "line",
    ["1 6 nan 5 2", "1 6 1e300 5 2", "inf 6 1 5 2", "1 6 1 -5 2", "1 6 1 5 0", "1 6 1 5.5 2", "1 6 1 5", "1 6 . 5 2"],
)
def test_what_cannot_be_an_event_stops_the_kernel(line):
    assert parse(line.encode() + b"\n")[0] == 0
