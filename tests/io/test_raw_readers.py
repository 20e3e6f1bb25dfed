import pickle
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rawfiles import START, sigproc_header, word, write_filterbank, write_mask, write_psrfits

from sps.errors import InputError, SpsWarning
from sps.io.raw.dat import open_dat
from sps.io.raw.masks import read_mask
from sps.io.raw.observation import open_raw

DEPTHS = [1, 2, 4, 8, 16, 32]


def levels(shape, bits=8):
    return np.random.default_rng(0).integers(0, 2 ** min(bits, 15), shape)


def everything(paths, **options):
    raw = open_raw(paths, **options)
    return raw.read(0, raw.header.n_samples)


@pytest.mark.parametrize("bits", DEPTHS)
@pytest.mark.parametrize("n_channels", [16, 13])
@pytest.mark.parametrize("step", [-4.0, 4.0])
def test_any_window_of_a_filterbank_is_read_highest_frequency_first(tmp_path, bits, n_channels, step):
    values = levels((40, n_channels), bits)
    raw = open_raw(write_filterbank(tmp_path / "a.fil", values, bits, foff=step))
    expected = values if step < 0 else values[:, ::-1]
    assert_array_equal(raw.read(0, 40), expected)
    assert_array_equal(raw.read(7, 11, slice(3, 10)), expected[7:18, 3:10])
    assert raw.header.band.high == (1500 if step < 0 else 1500 + 4 * (n_channels - 1))


def test_the_two_formats_order_the_bits_of_a_byte_oppositely(tmp_path):
    (tmp_path / "a.fil").write_bytes(sigproc_header(nchans=4, nbits=2) + b"\xe4")
    assert everything(tmp_path / "a.fil").tolist() == [[0, 1, 2, 3]]
    write_psrfits(
        tmp_path / "a.fits",
        np.full((1, 1, 1, 1), 0xE4),
        frequencies=[0.0],
        NCHAN=4,
        NBITS=2,
        CHAN_BW=-1.0,
        primary={"OBSFREQ": 1400.0},
    )
    assert everything(tmp_path / "a.fits").tolist() == [[3, 2, 1, 0]]


@pytest.mark.parametrize(("flag", "centre"), [(-1, 0), (1, 0), (1, 128), (0, 128)])
def test_signed_samples_are_told_from_unsigned(tmp_path, flag, centre):
    values = levels((300, 16), 5) - 16 + centre
    assert_array_equal(everything(write_filterbank(tmp_path / "a.fil", values, 8, signed=flag)), values)


def test_polarisations_are_summed_but_stokes_parameters_are_not(tmp_path):
    values = levels((20, 4, 8))
    for n_ifs in (2, 4):
        path = write_filterbank(tmp_path / "a.fil", values[:, :n_ifs], 8)
        assert_array_equal(everything(path), values[:, 0] + values[:, 1])
    values[:, 1:] -= 128
    assert_array_equal(everything(write_filterbank(tmp_path / "a.fil", values, 32)), values[:, 0])


@pytest.mark.parametrize("long", ["<i", "<q"])
def test_rare_keywords_are_read(tmp_path, long):
    table = b"".join(word("fchannel") + struct.pack("<d", frequency) for frequency in (1300, 1500, 1310))
    extra = word("npuls") + struct.pack(long, 7) + word("FREQUENCY_START") + table + word("FREQUENCY_END")
    keys = {"rawdatafile": "x" * 200, "source_name": "", "src_raj": 60000.0, "src_dej": -1230.5, "nsamples": 10**9}
    (tmp_path / "a.fil").write_bytes(sigproc_header(extra, nchans=3, fch1=None, foff=None, **keys) + bytes([1, 2, 3]))
    raw = open_raw(tmp_path / "a.fil")
    assert raw.header.frequencies.tolist() == [1500, 1310, 1300]
    assert raw.header.position.sexagesimal(1) == ("06:00:00.0", "-00:12:30.5")
    assert everything(tmp_path / "a.fil").tolist() == [[2, 3, 1]]


def test_a_cut_spectrum_is_dropped_and_the_outside_is_nan(tmp_path):
    values = levels((10, 16))
    path = write_filterbank(tmp_path / "a.fil", values, 8)
    path.write_bytes(path.read_bytes()[:-5])
    window = pickle.loads(pickle.dumps(open_raw(path))).read(-2, 14)
    assert_array_equal(window[2:11], values[:9])
    assert np.isnan(window[[0, 1, 11, 12, 13]]).all()


@pytest.mark.parametrize("bits", DEPTHS)
@pytest.mark.parametrize(
    ("order", "n_stored", "n_summed"), [("AA+BB", 1, 1), ("AABB", 2, 2), ("AABBCRCI", 4, 2), ("IQUV", 4, 1)]
)
def test_psrfits_is_scaled_weighted_and_summed(tmp_path, bits, order, n_stored, n_summed):
    rng = np.random.default_rng(1)
    values = levels((3, 8, n_stored, 16), bits)
    scales, offsets = rng.uniform(1, 2, (2, 3, 1, n_stored, 16))
    weights = rng.choice([0, 0.5, 1], (3, 1, 16))
    cells = {"DAT_SCL": scales, "DAT_OFFS": offsets, "DAT_WTS": weights}
    rising = 120.0 + np.arange(16)
    raw = open_raw(
        write_psrfits(tmp_path / "a.sf", values, bits, frequencies=rising, cells=cells, POL_TYPE=order, ZERO_OFF=0.5)
    )
    total = ((values - 0.5) * scales + offsets)[:, :, :n_summed].sum(axis=2) * np.where(weights, weights, np.nan)
    expected = total.reshape(24, 16)[:, ::-1]
    assert_allclose(raw.read(0, 24), expected, rtol=1e-5, atol=1e-5)
    assert_allclose(raw.read(5, 13, slice(3, 9)), expected[5:18, 3:9], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("bits", [4, 8])
def test_psrfits_integers_can_be_signed(tmp_path, bits):
    values = levels((1, 8, 1, 16), bits) - 2 ** (bits - 1)
    assert_array_equal(everything(write_psrfits(tmp_path / "a.sf", values, bits, SIGNINT=1)), values[0, :, 0])


def test_unset_psrfits_values_count_as_absent(tmp_path):
    values = levels((2, 8, 1, 16))
    path = write_psrfits(tmp_path / "a.sf", values, ZERO_OFF="*", NSUBOFFS=987654, primary={"RA": "*", "DEC": "*"})
    path.write_bytes(path.read_bytes().replace(b"987654", b"     *"))
    assert_array_equal(everything(path), values.reshape(16, 16))
    assert (open_raw(path).header.position, open_raw(path).header.start) == (None, START)


def test_dropped_rows_leave_a_gap_and_a_cut_row_is_left_out(tmp_path):
    values = levels((4, 256, 1, 16))
    path = write_psrfits(tmp_path / "a.sf", values, rows=[10, 11, 13, 14])
    path.write_bytes(path.read_bytes()[:-3000])
    data = everything(path).reshape(4, 256, 16)
    assert_array_equal(data[[0, 1, 3]], values[:3, :, 0])
    assert np.isnan(data[2]).all()
    assert (open_raw(path).header.start - START) * 86400 == pytest.approx(2.56, abs=1e-5)


def test_folded_data_are_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="fold-mode"):
        open_raw(write_psrfits(tmp_path / "a.sf", levels((1, 8, 1, 16)), primary={"OBS_MODE": "PSR"}))
    with pytest.raises(InputError, match="folded profiles"):
        open_raw(write_filterbank(tmp_path / "a.fil", levels((8, 16)), data_type=3))


def test_files_are_joined_by_their_start_times(tmp_path):
    values = levels((100, 16)).astype(float)
    late = write_filterbank(tmp_path / "a.fil", values[60:], tstart=START + 0.060 / 86400)
    early = write_filterbank(tmp_path / "b.fil", values[:50])
    values[50:60] = np.nan
    assert_array_equal(everything([late, early]), values)
    with pytest.raises(InputError, match="same time"):
        open_raw([early, write_filterbank(tmp_path / "c.fil", values[:50])])
    with pytest.raises(InputError, match="channels"):
        open_raw([early, write_filterbank(tmp_path / "d.fil", values[:50], fch1=800.0, tstart=START + 1e-6)])


def test_a_mask_beside_the_data_is_applied_counting_from_the_lowest_channel(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", levels((45, 16)))
    write_mask(tmp_path / "a_rfifind.mask", 16, 1440.0, 10, [[], [3, 1], range(16), []], channels=[0], intervals=[0])
    expected = np.zeros((45, 16), bool)
    expected[:, 15] = expected[:10] = expected[20:30] = expected[10:20, [12, 14]] = True
    assert_array_equal(np.isnan(everything(path)), expected)
    assert_array_equal(np.isnan(open_raw(path).read(15, 20, slice(11, 16))), expected[15:35, 11:])
    assert not np.isnan(everything(path, mask=False)).any()


def test_the_mask_of_other_data_costs_a_warning(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", levels((45, 16)))
    write_mask(tmp_path / "a_rfifind.mask", 32, 1440.0, 10, [[1]])
    with pytest.warns(SpsWarning, match="channels are not those of a.fil"):
        assert not np.isnan(everything(path)).any()


@pytest.mark.parametrize(("bits", "least"), [(1, 0.7), (2, 0.85), (4, 0.95)])
def test_real_data_agree_channel_by_channel_at_every_depth(shared, bits, least):
    coarse, fine = (
        everything(shared / "real/readers" / name) for name in (f"parkes_{bits}bit.fil", "parkes_8bit_1.fil")
    )
    varied = np.flatnonzero((coarse.std(axis=0) > 0) & (fine.std(axis=0) > 0))
    assert np.median([np.corrcoef(coarse[:, c], fine[:, c])[0, 1] for c in varied]) > least


@pytest.mark.parametrize(
    "name", ["askap/28.fil", "askap/28.fits", "readers/parkes_8bit_1.fil", "readers/test_4pol.fits"]
)
@pytest.mark.filterwarnings("ignore")
def test_real_files_read_as_in_your(shared, name):
    peer = pytest.importorskip("your").Your(str(shared / "real" / name))
    raw, theirs = open_raw(shared / "real" / name), peer.your_header
    assert (raw.header.n_samples, raw.header.sample_time) == (theirs.nspectra, theirs.tsamp)
    assert raw.header.start == pytest.approx(theirs.tstart, abs=1e-10)
    assert_allclose(raw.header.frequencies, np.sort(peer.chan_freqs)[::-1])
    expected = peer.get_data(3, 50)[:, :: 1 if theirs.foff < 0 else -1]
    assert_allclose(raw.read(3, 50), expected)


def test_real_four_bit_psrfits_matches_a_plain_unpacking(shared):
    from astropy.io import fits

    path = shared / "real/readers/parkes_4bit.sf"
    row = fits.getdata(path, "SUBINT")[1]
    stored = np.stack(np.divmod(row["DATA"].ravel(), 16), axis=1).reshape(2048, 4, 416)
    total = ((stored - 7.5) * row["DAT_SCL"].reshape(4, 416) + row["DAT_OFFS"].reshape(4, 416))[:, :2].sum(axis=1)
    expected = (total * row["DAT_WTS"])[:, np.argsort(-row["DAT_FREQ"])]
    assert_allclose(np.nan_to_num(open_raw(path).read(2048, 2048)), expected, rtol=1e-4)


def test_a_real_mask_covers_the_cells_that_its_statistics_single_out(shared):
    mask = read_mask(shared / "real/readers/Lband_rfifind.mask")
    power = np.fromfile(shared / "real/readers/Lband_rfifind.stats", "<f4", offset=20).reshape(3, *mask.cells.shape)[0]
    assert 0 < mask.cells.mean() < 0.1
    assert mask.cells[:, ::-1].ravel()[np.argsort(-power.ravel())[:5]].all()


def test_a_real_time_series_is_read_in_windows(shared):
    path = shared / "real/readers/GBT_J1807-0847.dat"
    series = open_dat(path)
    assert_array_equal(series.read(-2, 100), np.r_[np.nan, np.nan, np.fromfile(path, "<f4", 98)])
    assert series.n_samples == 131072
