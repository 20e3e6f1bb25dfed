"""A damaged binary file is read as far as it makes sense, or refused for the right cause.

The `expected_*` functions follow the formats' definitions and docs/raw-data.md. Each gives the samples, or the cause.
"""

import io
import math
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from rawfiles import START, sigproc_header, word, write_filterbank, write_mask, write_psrfits

from sps._core import _dedisperse
from sps.confirm import waterfalls
from sps.confirm.refit import Sought, measure_pulse
from sps.errors import InputError
from sps.io.raw.dat import open_dat
from sps.io.raw.observation import open_raw

pytestmark = pytest.mark.slow

VALUES = np.random.default_rng(0).integers(0, 128, (4, 32, 1, 16))  # the same whether read as signed or not
SPECTRA = VALUES.reshape(-1, 16)
ROW_BYTES = 8 + 64 + 64 + 512  # OFFS_SUB, DAT_FREQ, DAT_SCL and DATA
INT32, INT64 = st.integers(-(2**31), 2**31 - 1), st.integers(-(2**63), 2**63 - 1)
PATCHES = (
    st.binary(min_size=1, max_size=8) | INT32.map(struct.Struct("<i").pack) | st.floats().map(struct.Struct("<d").pack)
)
DAMAGE = st.lists(st.tuples(st.integers(0, 10_000), PATCHES), max_size=3)
SIGPROC_CODES = {
    **dict.fromkeys(["nchans", "nbits", "nifs", "data_type"], "<i"),
    **dict.fromkeys(["tsamp", "fch1", "foff", "tstart", "src_raj", "src_dej"], "<d"),
    "signed": "b",
}
# For each count in the SUBINT header: the values with which the file can be read, and the cause for any other.
COUNTS = {
    "NAXIS1": (range(ROW_BYTES, 2881), "wider than its rows|first whole row"),
    "NAXIS2": (range(1, 2**53), "first whole row"),
    "TFIELDS": ([4], "no DATA column|column 5 .* no valid format"),
    "NCHAN": (range(1, 17), "claims .* channels|does not hold"),
    "NPOL": ([1], "claims .* polarisations|does not hold"),
    "NBITS": ([1, 2, 4, 8], "claims .* bits|does not hold"),
    "NSBLK": (range(1, 33), "does not hold"),
}
OTHER_CARDS = ["NAXIS", "BITPIX", "TFORM1", "TFORM2", "TFORM3", "TBIN", "ZERO_OFF", "NSTOT", "STT_IMJD", "STT_SMJD"]
rows_may_be_out_of_order = pytest.mark.filterwarnings("ignore:.*its row times .OFFS_SUB. are out of order")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    write_filterbank(folder / "good.fil", SPECTRA, 8, src_raj=1.0, src_dej=2.0, signed=1)
    write_psrfits(folder / "good.sf", VALUES, cells={"DAT_SCL": np.ones((4, 16))}, ZERO_OFF=0.0, NSTOT=128)
    write_mask(folder / "mask", 16, 1440.0, 32, [[], [3, 1], range(16), []], channels=[0], intervals=[0])
    return folder


def damaged(content, damage, within=None):
    content = bytearray(content)
    for place, patch in damage:
        place %= within or len(content)
        content[place : place + len(patch)] = patch
    return bytes(content)


def put_to_work(raw):
    measure_pulse(raw, Sought(0.05, 30, 0.002))
    waterfalls.dispersed(raw, 0.05, 30, 0.002)
    waterfalls.dm_time_plane(raw, 0.05, 30, 0.002)
    assert np.isnan(raw.read(-1, 5)[0]).all()


def check(path, content, expected, data=None, whole=True):
    """`expected` is the samples, a pattern for the cause, or None for either. With `data`, the file is their mask."""
    path.write_bytes(content)
    arguments = (data, path) if data else (path, False)
    if expected is None:
        with suppress(InputError):
            put_to_work(open_raw(*arguments))
        return
    if isinstance(expected, str):
        with pytest.raises(InputError, match=f"{path.name}: .*({expected})"):
            open_raw(*arguments)
        return
    raw = open_raw(*arguments)
    assert raw.header.n_samples == len(expected) or not whole
    assert_allclose(raw.read(0, len(expected)), np.ldexp(expected, raw.exponent), rtol=1e-6)
    put_to_work(raw)


def take(stream, code):
    return struct.unpack(code, stream.read(struct.calcsize(code)))


def unpacked(data, bits, bit_order):
    if bits >= 8:
        return np.frombuffer(data, {8: "u1", 16: "<u2", 32: "<f4"}[bits], 8 * len(data) // bits).astype("f4")
    digits = np.unpackbits(np.frombuffer(data, "u1"), bitorder=bit_order).reshape(-1, bits)
    return digits @ 2.0 ** np.arange(bits)[:: 1 if bit_order == "little" else -1]


def expected_of_filterbank(content):
    stream = io.BytesIO(content)
    if stream.read(16) != word("HEADER_START"):
        return "it is empty|neither a SIGPROC"
    keys = {}
    try:
        while True:
            (length,) = take(stream, "<i")
            if not 0 <= length <= 80:
                return "damaged at byte"
            key = take(stream, f"{length}s")[0].decode("latin-1")
            if key == "HEADER_END":
                return expected_of_spectra(keys, stream.read())
            if key not in SIGPROC_CODES:
                return None  # skipped as private, if a keyword follows
            (keys[key],) = take(stream, SIGPROC_CODES[key])
    except struct.error:
        return "ends inside its header"


def expected_of_spectra(keys, data):
    n_channels, n_ifs, bits = keys["nchans"], keys.get("nifs") or 1, keys["nbits"]
    frequencies = [keys["fch1"] + channel * keys["foff"] for channel in range(min(n_channels, 2**17))]
    faults = {
        "folded profiles": keys.get("data_type") == 3,
        "dedispersed time series": keys.get("data_type") == 2 and n_channels == 1,
        f"claims {n_channels} channels": not 1 <= n_channels <= 2**17,
        f"claims {n_ifs} polarisations": not 1 <= n_ifs <= 8,
        f"claims {bits} bits": bits not in (1, 2, 4, 8, 16, 32),
        "between 1 MHz and 10 THz": not all(1 <= frequency <= 1e7 for frequency in frequencies),
        "same frequency": len(set(frequencies)) < n_channels,
        "its sample time": not 1e-10 <= keys["tsamp"] <= 1e4,
        "first whole spectrum": 8 * len(data) < n_channels * n_ifs * bits,
    }
    if any(faults.values()):
        return "|".join(cause for cause, applies in faults.items() if applies)
    samples = unpacked(data, bits, "little")
    samples = samples[: len(samples) - len(samples) % (n_channels * n_ifs)].reshape(-1, n_ifs, n_channels)
    with np.errstate(over="ignore"):
        return samples[:, :2].sum(axis=1)[:, np.argsort(frequencies)[::-1]]


def expected_of_card(key, value):
    """The first row's samples, when one card has this value."""
    number = {"T": 1}.get(value, math.nan) if isinstance(value, str) else float(value)
    layout = {"NCHAN": 16, "NBITS": 8, "NSBLK": 32}
    if key.startswith("TFORM"):
        return f"column {key[-1]} of its table has no valid format"
    if key == "TBIN" and not 1e-5 <= number <= 0.1:
        return "sample time"
    if key in COUNTS and math.isfinite(number):
        readable, cause = COUNTS[key]
        if not 0 <= number < 2**53 or number % 1:
            return f"its {key} is .* not a count"
        if int(number) not in readable:
            return cause
        layout[key] = int(number)
    elif key in COUNTS and key != "NPOL":
        return f"lacks {key}"
    samples = unpacked(VALUES[0].astype("u1").tobytes(), layout["NBITS"], "big")
    samples = samples[: layout["NSBLK"] * layout["NCHAN"]].reshape(-1, layout["NCHAN"])
    with np.errstate(over="ignore"):
        return samples - np.float32(abs(number) if key == "ZERO_OFF" and math.isfinite(number) else 0)


def expected_of_mask(content):
    stream = io.BytesIO(content)

    def numbers(count, limit):
        values = take(stream, f"<{count}i")
        if not all(0 <= value < limit for value in values):
            raise IndexError
        return list(values)

    try:
        _, _, start, interval_time, lowest, _, n_channels, n_intervals, length = take(stream, "<6d3i")
        if not (0 < n_channels <= 2**17 and 1 <= lowest <= 1e7 and n_intervals > 0 and length > 0):
            return "not an rfifind mask"
        if not (math.isfinite(start) and 0 < interval_time < math.inf):
            return "is not a time"
        if n_channels * n_intervals > 2**28:
            return "too many"
        channels = numbers(*numbers(1, 2**31 - 1), n_channels)
        intervals = numbers(*numbers(1, 2**31 - 1), n_intervals)
        counts = numbers(n_intervals, n_channels + 1)
        listed = [numbers(count, n_channels) if count < n_channels else range(count) for count in counts]
    except struct.error:
        return "shorter than its header says"
    except IndexError:
        return "that it does not have"
    if n_channels != 16 or abs(lowest - 1440) > 4:
        return "its channels are not those"
    if abs(interval_time / length - 1e-3) > 1e-7:
        return "its sample time is not that"
    late = (start - START) * 86400
    if not -n_intervals * interval_time < late < 0.128:
        return "does not cover the time"
    samples = SPECTRA.astype(float)
    for sample, spectrum in enumerate(samples):
        interval = min((sample - round(late * 1e3)) // length, n_intervals - 1)
        if interval >= 0:
            spectrum[::-1][list(range(16)) if interval in intervals else [*channels, *listed[interval]]] = np.nan
    return samples


@given(DAMAGE, st.integers(0, 3000))
@example([], 3000)
@example([], 500)
def test_a_damaged_filterbank_is_read_or_refused(folder, damage, length):
    content = (folder / "good.fil").read_bytes()
    content = damaged(content, damage, within=content.index(b"HEADER_END"))[:length]
    check(folder / "a.fil", content, expected_of_filterbank(content))


@given(
    st.dictionaries(st.sampled_from(["nchans", "nbits", "nifs", "data_type"]), st.integers(0, 32) | INT32, max_size=2),
    st.dictionaries(
        st.sampled_from(["tsamp", "fch1", "foff", "tstart", "src_raj", "src_dej"]), st.floats(), max_size=2
    ),
)
@example({"nchans": 7, "nbits": 2}, {"foff": 1.0, "src_raj": math.nan})
@example({"nifs": 3, "nbits": 16}, {"tstart": math.inf})
def test_any_numbers_in_a_filterbank_header_are_read_or_refused(folder, integers, reals):
    content = sigproc_header(**integers, **reals) + VALUES.astype("u1").tobytes()
    check(folder / "a.fil", content, expected_of_filterbank(content))


@rows_may_be_out_of_order
@pytest.mark.filterwarnings("ignore:.*OFFS_SUB")
@pytest.mark.parametrize("key", [*COUNTS, *OTHER_CARDS])
@settings(max_examples=10)
@given(value=st.integers(-1, 70) | INT64 | st.floats() | st.sampled_from(["'9999999999E'", "T"]))
@example(value=4)
@example(value="*")
def test_any_value_of_a_psrfits_card_is_read_or_refused(folder, key, value):
    content = (folder / "good.sf").read_bytes()
    card = content.rindex(f"{key:8}=".encode()), f"{key:8}= {value}".upper().ljust(80).encode()
    check(folder / "a.sf", damaged(content, [card]), expected_of_card(key, value), whole=False)


@rows_may_be_out_of_order
@given(DAMAGE)
@example([(3 * 2880 - 9, b"\xff"), (2 * 2880 + 200, b"\xff\0")])
@example([(4 * 80 + 12, b"\xff'\0")])
def test_a_damaged_psrfits_file_is_read_unless_its_layout_is_hit(folder, damage):
    good = (folder / "good.sf").read_bytes()
    content = damaged(good, damage)
    table = 2 * 2880
    rows = np.frombuffer(content, "u1", 4 * ROW_BYTES, table).reshape(4, -1)
    # Neither the samples, nor the padding after them, nor the mode and the date say where anything lies.
    harmless = np.zeros(len(content), bool)
    harmless[table : table + rows.size] = np.tile(np.arange(ROW_BYTES) >= ROW_BYTES - 512, 4)
    harmless[table + rows.size :] = True
    harmless[good.index(b"OBS_MODE") : good.index(b"END     ")] = True
    if all(harmless[place] for place, (old, new) in enumerate(zip(good, content, strict=False)) if old != new):
        check(folder / "a.sf", content, rows[:, -512:].reshape(-1, 16))
    else:  # It cannot always be noticed, but it must not crash anything.
        (folder / "a.sf").write_bytes(content)
        with suppress(InputError):
            put_to_work(open_raw(folder / "a.sf"))


@given(DAMAGE, st.integers(0, 300))
@example([], 300)
@example([(64, struct.pack("<i", 9))], 300)
def test_a_damaged_mask_is_read_or_refused(folder, damage, length):
    content = damaged((folder / "mask").read_bytes(), damage)[:length]
    check(folder / "other", content, expected_of_mask(content), data=folder / "good.fil")


@given(st.binary(max_size=64), *[st.integers(1, 20) | st.integers(1, 10**16)] * 2, st.integers(-50, 50))
@example(np.arange(9, dtype="<f4").tobytes(), 100, 5, -2)
@example(bytes(8), 10**30, 5, 0)
def test_a_series_is_read_only_as_far_as_it_goes(folder, content, claimed, last_on, first):
    (folder / "a.dat").write_bytes(content)
    lines = ["Width of each time series bin = 1", f"Number of bins = {claimed}", f"On/Off bin pair = 0, {last_on}"]
    (folder / "a.inf").write_text("\n".join(lines))
    is_absurd = max(claimed, last_on) >= 1e15
    if is_absurd or len(content) < 4:
        with pytest.raises(InputError, match=r"a\.inf.* is not a number" if is_absurd else r"a\.dat: it is empty"):
            open_dat(folder / "a.dat")
        return
    series = np.frombuffer(content, "<f4", min(len(content) // 4, claimed, last_on + 1))
    expected = [series[place] if 0 <= place < len(series) else np.nan for place in range(first, first + 80)]
    assert_array_equal(open_dat(folder / "a.dat").read(first, 80), np.array(expected, "f4"))


@given(arrays("f4", (3, 7)), arrays("i8", 3), INT64)
def test_the_kernels_write_nowhere_but_their_output(rows, shifts, size):
    fenced = np.zeros((3, 3, 5), np.float32)
    with suppress(ValueError):
        _dedisperse.bin_channels(rows.T.copy(), shifts, size, fenced[1])
    _dedisperse.shift_and_add(rows, np.tile(shifts, (3, 1)), fenced[1])
    assert not fenced[::2].any()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (sigproc_header(nchans=2**31 - 1), "1 to 131072"),
        (sigproc_header(nifs=1000), "1000 polarisations"),
        (sigproc_header(nbits=3), "3 bits"),
        (sigproc_header(foff=0.0) + bytes(99), "same frequency"),
        (sigproc_header(tsamp=None), "lacks tsamp"),
        (sigproc_header(word("gain"))[:-14] + bytes(99), "unknown keyword 'gain'"),
        (sigproc_header(word("source_name") + struct.pack("<i", 2**30)), "damaged at byte"),
        (sigproc_header(word("FREQUENCY_END") * 140_000), "does not end"),
        (sigproc_header()[:40], "inside its header"),
        (sigproc_header() + bytes(3), "first whole spectrum"),
        (b"SIMPLE".ljust(2880 * 101), "does not end"),
        (b"SIMPLE".ljust(2880), "ends inside a header"),
        (b"SIMPLE".ljust(80) + b"END".ljust(80), "ends inside a header"),
        (b"SIMPLE".ljust(80) + b"END".ljust(2800), "no SUBINT table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, content, cause):
    (tmp_path / "a.fil").write_bytes(content)
    with pytest.raises(InputError, match=f"a.fil: .*{cause}"):
        open_raw(tmp_path / "a.fil")


def test_a_header_that_claims_more_rows_than_exist_gives_those_that_do(folder):
    content = (folder / "good.sf").read_bytes()
    (folder / "long.sf").write_bytes(damaged(content, [(content.index(b"NAXIS2  =") + 10, b"9" * 12 + b" " * 8)]))
    assert 128 <= open_raw(folder / "long.sf").header.n_samples <= 160
