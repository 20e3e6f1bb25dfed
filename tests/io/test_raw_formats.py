"""Raw data in HDF5, in compressed files, and with their band split over several files."""

import bz2
import gzip
import lzma
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rawfiles import START, write_breakthrough, write_filterbank, write_lofar, write_psrfits

from sps.base.beam import Beam, Inf
from sps.confirm.match_files import RawFinder
from sps.errors import InputError, SpsWarning
from sps.io.raw import compressed
from sps.io.raw.fingerprint import fingerprint_of
from sps.io.raw.observation import open_raw
from sps.io.raw.recognise import is_raw_file, is_raw_name, samples_path
from sps.io.raw.recordings import find_recordings
from sps.notices import collecting
from sps.physics import Band
from sps.sift.beams.layout import simultaneous_sets

VALUES = np.random.default_rng(0).integers(80, 120, (400, 16))
LOFAR = "L629252_SAP001_B013_S0_P000_bf.h5"


def everything(paths):
    raw = pickle.loads(pickle.dumps(open_raw(paths)))
    return raw.read(0, raw.header.n_samples)


def beams_in(folder):
    return {beam.name: sorted(Path(path).name for path in beam.files) for beam in find_recordings([str(folder)])}


def pack(path, module=gzip, ending=".gz"):
    packed = Path(f"{path}{ending}")
    packed.write_bytes(module.compress(path.read_bytes()))
    path.unlink()
    return packed


@pytest.mark.parametrize("options", [{}, {"dtype": ">f4"}, {"external": False}], ids=str)
def test_lofar_is_read_from_any_working_directory(tmp_path, options):
    path = write_lofar(tmp_path / LOFAR, VALUES, DEDISPERSION="COHERENT", DISPERSION_MEASURE=26.8, **options)
    raw = open_raw(path)
    header = raw.header
    assert_array_equal(everything(path), VALUES[:, ::-1])
    assert_array_equal(raw.read(7, 9, slice(2, 5)), VALUES[7:16, ::-1][:, 2:5])
    assert (header.band, header.position, header.start) == ((120, 127.5), (90, 23), START)
    assert (header.sample_time, header.telescope, header.target, header.coherent_dm) == (1e-3, "LOFAR", "field", 26.8)
    assert not raw.is_plain()


def test_lofars_samples_are_those_that_hdf5_itself_reads(tmp_path, monkeypatch):
    path = write_lofar(tmp_path / LOFAR, VALUES, dtype=">f4")
    monkeypatch.chdir(tmp_path)
    with h5py.File(path) as file:
        assert_array_equal(everything(path)[:, ::-1], file["SUB_ARRAY_POINTING_001/BEAM_013/STOKES_0"])


def test_lofars_samples_may_begin_as_gzip_does(tmp_path):
    values = VALUES.astype("<f4")
    values.view("u1")[0, :2] = 0x1F, 0x8B
    path = write_lofar(tmp_path / LOFAR, values)
    assert_array_equal(everything(path), values[:, ::-1])
    assert samples_path(path) == path.with_suffix(".raw")
    assert len(beams_in(tmp_path)) == 1


def test_lofars_missing_samples_are_not_taken_for_zeros(tmp_path):
    path = write_lofar(tmp_path / LOFAR, VALUES)
    samples = path.with_suffix(".raw")
    assert open_raw(samples).paths == [path]
    samples.write_bytes(samples.read_bytes()[: 64 * 100 + 5])
    with pytest.warns(SpsWarning, match="only 100 of the 400 spectra"):
        assert open_raw(path).header.n_samples == 100
    samples.rename(tmp_path / "other_bf.raw")
    with pytest.raises(InputError, match=r"its samples are in L629252\S+raw, which is not beside it"):
        open_raw(path)
    with pytest.raises(InputError, match=r"its header is in other_bf\.h5"):
        open_raw(tmp_path / "other_bf.raw")


def test_a_lofar_observation_gives_a_beam_for_each_b_with_its_parts_and_without_stokes_q(tmp_path):
    for beam in (12, 13):
        for part in (0, 1):
            frequencies = 120 + 0.5 * np.arange(16) + 8 * part
            keys = {"POINT_DEC": 23 + beam / 1000, "SIGNAL_SUM": "INCOHERENT" if beam == 12 else "COHERENT"}
            write_lofar(tmp_path / f"L629252_SAP001_B0{beam}_S0_P00{part}_bf.h5", VALUES + part, frequencies, **keys)
    write_lofar(tmp_path / LOFAR.replace("S0", "S1"), VALUES, component="Q")
    with collecting() as notices:
        beams = find_recordings([str(tmp_path)])
    assert [(beam.name, beam.incoherent, beam.inf.position.dec, beam.inf.band) for beam in beams] == [
        ("L629252_SAP1_BEAM12", True, 23.012, (120, 135.5)),
        ("L629252_SAP1_BEAM13", False, 23.013, (120, 135.5)),
    ]
    assert [("passed over: it holds Stokes Q" in notice.text, notice.is_failure) for notice in notices] == [
        (True, False)
    ]
    assert_array_equal(everything(beams[0].files), np.hstack([VALUES, VALUES + 1])[:, ::-1])
    assert beams[0].digests == tuple(map(fingerprint_of, beams[0].files))


def test_of_several_beams_in_a_lofar_file_that_of_its_name_is_read(tmp_path):
    path = write_lofar(tmp_path / LOFAR, VALUES, external=False)
    with h5py.File(path, "r+") as file:
        file.copy("SUB_ARRAY_POINTING_001/BEAM_013", "SUB_ARRAY_POINTING_001/BEAM_002")
        file["SUB_ARRAY_POINTING_001/BEAM_002"].attrs["POINT_DEC"] = 24.0
    for name, dec in ((LOFAR, 23), (LOFAR.replace("B013", "B002"), 24)):
        path = path.rename(tmp_path / name)
        with pytest.warns(SpsWarning, match="holds 2 beams"):
            assert open_raw(path).header.position == (90, dec)


def test_lofars_voltages_alone_are_a_failure(tmp_path):
    write_lofar(tmp_path / LOFAR, VALUES, component="Xr")
    with collecting() as notices:
        assert not find_recordings([str(tmp_path)])
    assert [("voltages (Xr)" in notice.text, notice.is_failure) for notice in notices] == [(True, True)]


@pytest.mark.parametrize("dtype", ["f4", "u1", ">i2"])
@pytest.mark.parametrize("step", [-4.0, 4.0])
def test_breakthrough_listen_is_read_in_either_order(tmp_path, dtype, step):
    values = np.stack([VALUES, VALUES[::-1]], axis=1)
    raw = open_raw(write_breakthrough(tmp_path / "a.h5", values.astype(dtype), foff=step, nifs=2))
    assert_array_equal(raw.read(-1, 9, slice(3, 8))[1:], values.sum(axis=1)[:8, :: -int(np.sign(step))][:, 3:8])


@pytest.mark.parametrize(("ra", "dec"), [(5.5, -22.25), (53000.0, -221500.0)])
def test_breakthrough_listens_position_is_decimal_or_sigprocs(tmp_path, ra, dec):
    path = write_breakthrough(tmp_path / "a.h5", VALUES[:, None], src_raj=ra, src_dej=dec, telescope_id=6)
    assert (open_raw(path).header.position, open_raw(path).header.telescope) == ((82.5, -22.25), "GBT")


@pytest.mark.filterwarnings("ignore")
def test_what_blimpy_writes_is_read_as_blimpy_reads_it(tmp_path):
    blimpy = pytest.importorskip("blimpy")
    keys = {"nifs": 1, "data_type": 1, "src_raj": 53431.9, "src_dej": -220052.0, "source_name": "B1", "telescope_id": 4}
    original = write_filterbank(tmp_path / "a.fil", VALUES * 1e9, **keys)
    blimpy.Waterfall(str(original)).write_to_hdf5(str(tmp_path / "a.h5"))
    theirs, header = blimpy.Waterfall(str(tmp_path / "a.h5")), open_raw(tmp_path / "a.h5").header
    assert_array_equal(everything(tmp_path / "a.h5"), theirs.data[:, 0])
    assert_allclose(header.frequencies, theirs.get_freqs())
    assert_allclose(header.position, [theirs.header[key].deg for key in ("src_raj", "src_dej")])
    assert_allclose(header.position, open_raw(original).header.position)
    assert (header.start, header.sample_time, header.target, header.telescope) == (START, 1e-3, "B1", "Parkes")


@pytest.mark.parametrize(
    ("before", "said"), [("", str(VALUES.sum())), ("sys.modules['hdf5plugin'] = None", "single-pulse-searcher[hdf5]")]
)
def test_bitshuffle_is_read_with_the_plugin_and_explained_without(tmp_path, before, said):
    path = write_breakthrough(tmp_path / "a.h5", VALUES[:, None], pytest.importorskip("hdf5plugin").Bitshuffle())
    code = f"import sys\n{before}\nfrom sps.io.raw.observation import open_raw\n"
    code += "print(open_raw(sys.argv[1]).read(0, 400).sum())"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=False)
    assert said in done.stdout + done.stderr


def test_other_hdf5_is_not_raw_data_and_damaged_hdf5_is_named(tmp_path):
    with h5py.File(tmp_path / "sps.h5", "w") as file:
        file["data"] = VALUES[:, None]
    assert not is_raw_file(str(tmp_path / "sps.h5"))
    assert not is_raw_name("sps.h5")
    path = write_breakthrough(tmp_path / "a.h5", VALUES[:, None])
    assert is_raw_file(str(path))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"a\.h5: its HDF5 is damaged"):
        open_raw(path)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_filterbank(path, VALUES, 8),
        lambda path: write_psrfits(path, VALUES.reshape(4, 100, 1, 16)),
        lambda path: write_breakthrough(path, VALUES[:, None]),
    ],
    ids=["filterbank", "psrfits", "hdf5"],
)
def test_a_compressed_file_is_the_same_recording(tmp_path, module, write):
    digest = fingerprint_of(write(tmp_path / "a"))
    path = pack(tmp_path / "a", module, ".packed")
    assert is_raw_file(str(path))
    assert_array_equal(everything(path), VALUES)
    assert fingerprint_of(path) == digest
    assert not open_raw(path).is_plain()


def test_compressed_files_are_unpacked_once_until_they_change_and_leave_nothing(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(compressed, "_IDLE_FILES", 1)
    unpacked, unpack = [], compressed._unpack
    monkeypatch.setattr(compressed, "_unpack", lambda path: unpacked.append(path) or unpack(path))
    paths = [pack(write_filterbank(tmp_path / f"{n}.fil", VALUES + n, 8, fch1=1500.0 - 64 * n)) for n in range(3)]
    raw = open_raw(paths)
    for first in (300, 0, 100):
        assert_array_equal(raw.read(first, 50), np.hstack([VALUES + n for n in range(3)])[first : first + 50])
    assert unpacked == paths
    assert not list((tmp_path / "temporary").iterdir())
    pack(write_filterbank(tmp_path / "0.fil", VALUES[::-1], 8))
    assert_array_equal(everything(paths[0]), VALUES[::-1])


def test_idle_copies_are_limited_in_size(tmp_path, monkeypatch):
    monkeypatch.setattr(compressed, "_IDLE_BYTES", 15_000)
    for number in range(5):
        pack(write_filterbank(tmp_path / f"{number}.fil", VALUES, 8, tstart=START + number))
    assert len(find_recordings([str(tmp_path)])) == 5
    assert sorted(path.name for path in compressed._copies if path.parent == tmp_path) == ["3.fil.gz", "4.fil.gz"]


def test_every_raw_file_in_a_folder_is_a_beam_or_is_named(tmp_path):
    for day, name in enumerate(["a.fil", "b.fil", "c.dat", "d", "e.FIL", "cut.fil"]):
        write_filterbank(tmp_path / name, VALUES, 8, tstart=START + day)
    pack(tmp_path / "b.fil", bz2, ".bz2")
    pack(tmp_path / "d")
    (tmp_path / "e.FIL.gz").write_bytes(gzip.compress((tmp_path / "e.FIL").read_bytes()))
    (tmp_path / "cut.fil.gz").write_bytes(pack(tmp_path / "cut.fil").read_bytes()[:-50])
    (tmp_path / "f.fil.zst").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(50))
    write_filterbank(tmp_path / "g.tim", VALUES[:, :1], data_type=2)
    write_breakthrough(tmp_path / "h.h5", VALUES[:, None], tstart=START - 1)
    (tmp_path / "notes.txt").write_text("cloudy")
    with collecting() as notices:
        assert sorted(beams_in(tmp_path)) == ["a", "b", "c", "d", "e", "h"]
    said = {Path(notice.text.partition(": ")[0]).name: notice for notice in notices}
    assert {name: notice.is_failure for name, notice in said.items()} == {
        "cut.fil.gz": True,
        "f.fil.zst": True,
        "g.tim": False,
        "e.FIL.gz": False,
    }
    assert "zstd" in said["f.fil.zst"].text


def test_two_nights_under_one_stem_are_two_beams(tmp_path):
    pack(write_filterbank(tmp_path / "a.fil", VALUES, 8, tstart=START + 1))
    write_filterbank(tmp_path / "a.fil", VALUES, 8)
    assert beams_in(tmp_path) == {"a.fil": ["a.fil"], "a.fil.gz": ["a.fil.gz"]}


def subband(path, top, values=VALUES, **keys):
    return write_filterbank(path, values, 8, fch1=float(top), **{"src_raj": 1e4, "src_dej": 1e4} | keys)


def test_subbands_are_placed_by_frequency_and_time_with_gaps_left_empty(tmp_path):
    paths = [
        subband(tmp_path / "obs_lo_0001.fil", 1372, VALUES[:200] + 1),
        subband(tmp_path / "obs_lo_0002.fil", 1372, VALUES[200:] + 1, tstart=START + 0.2 / 86400),
        subband(tmp_path / "obs_hi_0001.fil", 1440, VALUES[10:, ::-1], foff=4.0, tstart=START + 0.01 / 86400),
    ]
    expected = np.hstack([VALUES, np.full((400, 16), np.nan), VALUES + 1])
    expected[:10, :16] = np.nan
    raw = open_raw(paths)
    assert_array_equal(raw.header.frequencies, 1500 - 4 * np.arange(48))
    assert_array_equal(everything(paths), expected)
    assert_array_equal(raw.read(190, 30, slice(9, 40)), expected[190:220, 9:40])
    assert beams_in(tmp_path) == {"obs": sorted(path.name for path in paths)}


def test_where_subbands_overlap_each_gives_its_inner_half(tmp_path):
    paths = [subband(tmp_path / "a.fil", 1500), subband(tmp_path / "b.fil", 1452, VALUES + 50)]
    assert_array_equal(open_raw(paths).header.frequencies, 1500 - 4 * np.arange(28))
    assert_array_equal(everything(paths), np.hstack([VALUES[:, :14], VALUES[:, 2:] + 50]))


@pytest.mark.parametrize(
    ("top", "keys"),
    [
        (1436, {"src_dej": 2e4}),
        (1436, {"tstart": START + 0.01}),
        (1436, {"tsamp": 2e-3}),
        (1436, {"foff": -2.0}),
        (1492, {}),
    ],
    ids=str,
)
def test_other_beams_scans_and_receivers_are_not_subbands(tmp_path, top, keys):
    subband(tmp_path / "a.fil", 1500)
    subband(tmp_path / "b.fil", top, **keys)
    assert beams_in(tmp_path) == {"a": ["a.fil"], "b": ["b.fil"]}


@pytest.mark.parametrize(
    ("top", "keys", "cause"),
    [
        (800, {}, "too far from those of a.fil"),
        (1436, {"refdm": 50.0}, "dedispersed by itself"),
        (1436, {"src_raj": 0.0, "src_dej": 0.0, "source_name": "other"}, "of the same beam as a.fil"),
    ],
)
def test_what_may_be_one_band_is_not_searched_apart_in_silence(tmp_path, top, keys, cause):
    subband(tmp_path / "a.fil", 1500)
    subband(tmp_path / "b.fil", top, **keys)
    with pytest.warns(SpsWarning, match=f"b.fil: .* searched apart .*{cause}"):
        assert beams_in(tmp_path) == {"a": ["a.fil"], "b": ["b.fil"]}


def test_positions_tell_the_subbands_of_beams_that_are_arcseconds_apart(tmp_path):
    for number in range(4):
        subband(tmp_path / f"obs{number}.fil", 1500 - 64 * (number % 2), src_dej=1e4 + 20 * (number // 2))
    assert sorted(beams_in(tmp_path).values()) == [["obs0.fil", "obs1.fil"], ["obs2.fil", "obs3.fil"]]


def test_a_spliced_copy_does_not_part_the_subbands_beside_it(tmp_path):
    subband(tmp_path / "spliced.fil", 1500, np.tile(VALUES, 2))
    for band in range(2):
        subband(tmp_path / f"blc0{band}.fil", 1500 - 64 * band)
    assert sorted(beams_in(tmp_path).values()) == [["blc00.fil", "blc01.fil"], ["spliced.fil"]]


@pytest.mark.parametrize("pattern", ["obs_beam{beam}_sub{band}.fil", "node{band}/obs_beam{beam}.fil"])
def test_names_tell_the_subbands_of_beams_that_state_one_position(tmp_path, pattern):
    for beam in (1, 2):
        for band in range(3):
            subband(tmp_path / pattern.format(beam=beam, band=band), 1500 - 64 * band, VALUES + 50 * beam)
    beams = find_recordings([str(tmp_path)])
    assert [beam.name for beam in beams] == ["obs_beam1", "obs_beam2"]
    assert_array_equal(everything(beams[1].files), np.tile(VALUES + 100, 3))


@pytest.mark.parametrize("epoch", [START, None])
def test_events_are_checked_in_all_the_subbands_that_are_given(tmp_path, epoch):
    paths = [pack(subband(tmp_path / "raw" / f"obs_{name}.fil", top)) for name, top in (("hi", 1500), ("lo", 1436))]
    beam = Beam("obs", Inf(epoch=epoch, band=Band(1376, 1500), n_channels=32), (str(tmp_path / "obs.singlepulse"),))
    assert RawFinder([beam], [str(tmp_path / "raw")]).find(beam).paths == tuple(paths)


def test_lofars_headers_and_not_its_beam_numbers_tell_the_incoherent_beam(tmp_path):
    for number, kind in ((0, "INCOHERENT"), (12, "COHERENT"), (13, "COHERENT")):
        path = tmp_path / LOFAR.replace("B013", f"B{number:03}")
        write_lofar(path, VALUES, SIGNAL_SUM=kind, POINT_DEC=23 + number / 100)
    ((_, layout),) = simultaneous_sets(find_recordings([str(tmp_path)]))
    assert layout.incoherent.tolist() == [True, False, False]


def test_a_gap_between_lofars_subbands_does_not_widen_its_channels(tmp_path):
    frequencies = np.r_[120 + 0.5 * np.arange(8), 150 + 0.5 * np.arange(8)]
    assert open_raw(write_lofar(tmp_path / LOFAR, VALUES, frequencies)).header.channel_width == 0.5
