"""Whatever a binary file holds, it is either read or refused with an InputError."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from rawfiles import sigproc_header, word, write_filterbank, write_mask, write_psrfits

from sps._core import _dedisperse
from sps.confirm import waterfalls as cutouts
from sps.confirm.measure import measure_pulse
from sps.errors import InputError
from sps.io.raw.dat import open_dat
from sps.io.raw.observation import open_raw

pytestmark = pytest.mark.filterwarnings("ignore::sps.errors.SpsWarning")

VALUES = np.random.default_rng(0).integers(0, 256, (4, 32, 1, 16))
INT32, INT64 = st.integers(-(2**31), 2**31 - 1), st.integers(-(2**63), 2**63 - 1)
PATCHES = (
    st.binary(min_size=1, max_size=8) | INT32.map(struct.Struct("<i").pack) | st.floats().map(struct.Struct("<d").pack)
)
DAMAGE = st.lists(st.tuples(st.integers(0, 10_000), PATCHES), max_size=3)
CARDS = [
    "NAXIS",
    "NAXIS1",
    "NAXIS2",
    "TFIELDS",
    "TFORM1",
    "TFORM2",
    "TFORM3",
    "TBIN",
    "NCHAN",
    "NPOL",
    "NBITS",
    "NSBLK",
]
CARDS += ["ZERO_OFF", "NSTOT", "STT_IMJD", "STT_SMJD", "BITPIX"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    write_filterbank(folder / "good.fil", VALUES.reshape(-1, 16), 8, src_raj=1.0, src_dej=2.0, signed=1)
    write_psrfits(folder / "good.sf", VALUES, cells={"DAT_SCL": np.ones((4, 16))}, ZERO_OFF=0.0, NSTOT=128)
    write_mask(folder / "mask", 16, 1440.0, 32, [[], [3, 1], range(16), []], channels=[0], intervals=[0])
    return folder


def damaged(content, damage, within=None):
    content = bytearray(content)
    for place, patch in damage:
        place %= within or len(content)
        content[place : place + len(patch)] = patch
    return bytes(content)


def use(path, content, **options):
    """The data if they are read, after putting them to work."""
    path.write_bytes(content)
    with suppress(InputError):
        raw = open_raw(options.pop("data", path), **options)
        measure_pulse(raw, 0.05, 30, 0.002)
        cutouts.dispersed(raw, 0.05, 30, 0.002)
        cutouts.dm_time_plane(raw, 0.05, 30, 0.002)
        assert raw.read(-1, 5).shape == (5, raw.header.n_channels)


@given(DAMAGE, st.integers(0, 3000))
def test_a_damaged_filterbank_is_read_or_refused(folder, damage, length):
    use(folder / "a.fil", damaged((folder / "good.fil").read_bytes(), damage, within=220)[:length])


@given(
    st.dictionaries(st.sampled_from(["nchans", "nbits", "nifs", "data_type"]), st.integers(0, 32) | INT32, max_size=2),
    st.dictionaries(
        st.sampled_from(["tsamp", "fch1", "foff", "tstart", "src_raj", "src_dej"]), st.floats(), max_size=2
    ),
)
def test_any_numbers_in_a_filterbank_header_are_read_or_refused(folder, integers, reals):
    use(folder / "a.fil", sigproc_header(**integers, **reals) + VALUES.astype("u1").tobytes())


@given(
    st.sampled_from(CARDS),
    st.integers(-1, 70) | INT64 | st.floats() | st.sampled_from(["*", "'9999999999E'", "'1X'", "T"]),
    DAMAGE,
)
def test_a_damaged_psrfits_file_is_read_or_refused(folder, key, value, damage):
    content = (folder / "good.sf").read_bytes()
    card = content.rindex(f"{key:8}=".encode()), f"{key:8}= {value}".upper().ljust(80).encode()
    use(folder / "a.sf", damaged(content, [card, *damage]))


@given(DAMAGE, st.integers(0, 300))
def test_a_damaged_mask_is_read_or_refused(folder, damage, length):
    content = damaged((folder / "mask").read_bytes(), damage)[:length]
    use(folder / "other", content, data=folder / "good.fil", mask=folder / "other")


@given(st.binary(max_size=64), st.integers(0, 10**30), st.integers(0, 10**30), st.integers(-50, 50))
def test_a_series_is_read_only_as_far_as_it_goes(folder, content, claimed, last_on, first):
    (folder / "a.dat").write_bytes(content)
    lines = ["Width of each time series bin = 1", f"Number of bins = {claimed}", f"On/Off bin pair = 0, {last_on}"]
    (folder / "a.inf").write_text("\n".join(lines))
    with suppress(InputError):
        assert np.isnan(open_dat(folder / "a.dat").read(first, 80)[max(len(content) // 4 - first, 0) :]).all()


@given(arrays("f4", (3, 7)), arrays("i8", 3), INT64)
def test_the_kernels_write_nowhere_but_their_output(rows, shifts, size):
    fenced = np.zeros((3, 3, 5), np.float32)
    with suppress(ValueError):
        _dedisperse.bin_channels(rows.T, shifts, size, fenced[1])
    _dedisperse.shift_and_add(rows, np.tile(shifts, (3, 1)), fenced[1])
    figures = np.zeros((3, 3, 3))
    _dedisperse.measure_noise(rows, shifts, size, figures[1])
    assert not fenced[::2].any()
    assert not figures[::2].any()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (sigproc_header(nchans=2**31 - 1), "1 to 131072"),
        (sigproc_header(nifs=1000), "1000 polarisations"),
        (sigproc_header(nbits=3), "3 bits"),
        (sigproc_header(foff=0.0) + bytes(99), "same frequency"),
        (sigproc_header(tsamp=None), "lacks tsamp"),
        (sigproc_header(word("gain")), "unknown keyword 'gain'"),
        (sigproc_header(word("source_name") + struct.pack("<i", 2**30)), "damaged at byte"),
        (sigproc_header(word("FREQUENCY_END") * 140_000), "does not end"),
        (sigproc_header()[:40], "inside its header"),
        (sigproc_header() + bytes(3), "first whole spectrum"),
        (b"SIMPLE".ljust(2880 * 101), "does not end"),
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
