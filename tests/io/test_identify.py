"""A file that sps cannot search is called what it is."""

import gzip
import io
import re
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from event_files import presto_text, read, tarball, write

from sps.errors import InputError
from sps.io.events.format import Head
from sps.io.events.reader import recognise
from sps.io.files.stream import open_stream
from sps.io.identify import what_it_is

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISE = np.random.default_rng(0).normal(size=3000).astype("f4").tobytes()


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def hdf5(*datasets, **attributes):
    def save(buffer):
        with h5py.File(buffer, "w") as file:
            file.update(dict.fromkeys(datasets, (1.0, 2.0)))
            file.attrs.update(attributes)

    return saved(save)


def zipped(name):
    def save(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(name, presto_text())

    return saved(save)


def sigproc(**keys):
    def word(text):
        return struct.pack("<i", len(text)) + text.encode()

    values = b"".join(word(key) + struct.pack("<i", value) for key, value in keys.items())
    return word("HEADER_START") + values + word("HEADER_END") + NOISE


def fits_file(data=None, *more, **cards):
    return saved(fits.HDUList([fits.PrimaryHDU(data, fits.Header(list(cards.items()))), *more]).writeto)


def vdif():
    headers = [
        struct.pack("<8I", 12345, 40 << 24 | frame, 1 << 29 | 5032 // 8, 1 << 26, 0, 0, 0, 0) for frame in (0, 1)
    ]
    return b"".join(header + NOISE[:5000] for header in headers)


DADA = b"HEADER       DADA  # a comment\nHDR_VERSION  1.0\nHDR_SIZE     4096\nFREQ 1400\n".ljust(4096, b"\0") + NOISE
GUPPI = b"".join(card.ljust(80) for card in (b"BACKEND = 'GUPPI   '", b"BLOCSIZE= 12000", b"END")) + NOISE
NPZ = saved(lambda buffer: np.savez(buffer, data=np.ones(9)))
FILES = [
    ("a", DADA, "DADA.*digifil"),
    ("a.gz", gzip.compress(DADA), "DADA"),
    ("a.0000.raw", GUPPI, "GUPPI.*digifil"),
    ("a", vdif(), "VDIF"),
    ("a.vdif", NOISE, "VDIF"),
    ("a", struct.pack("<I", 0xABADDEED) + NOISE, "Mark 5"),
    ("a.ar", NOISE, "PSRCHIVE"),
    ("a.dat", NOISE, "time series from PRESTO"),
    ("a.fft", NOISE, "Fourier"),
    ("a.pfd", NOISE, "prepfold"),
    ("a.spd", NPZ, "make_spd"),
    ("a_rfifind.mask", NOISE, "--mask"),
    ("a", NPZ, "NumPy archive"),
    ("a", saved(lambda buffer: np.save(buffer, np.ones((9, 9)))), "NumPy array.*Spectra"),
    ("a", zipped("a.singlepulse"), "unpack it first"),
    ("a", zipped("[Content_Types].xml"), "as CSV"),
    ("a", (FIXTURES / "format1/model.json").read_bytes(), "--model"),
    ("a", b"FORMAT 1\nobs 1400 59000.1 10 pks\n", "arrival times"),
    ("a", b"% mine\n@relation pulses\n@attribute snr numeric\n", "sps train"),
    ("a.h5", hdf5("visibilities", "uvw"), "does not know .it holds uvw, visibilities"),
    ("a.h5", hdf5("data")[:900], "damaged"),
    ("a.h5.gz", gzip.compress(hdf5("data")), "unpack it first"),
    ("a.h5", hdf5("data", "frequency", "time", "shift"), "cutout"),
    ("a.h5", hdf5("data_freq_time", "data_dm_time"), "FETCH"),
]
RAW_LOOKING = [
    ("a", sigproc(data_type=2, nbits=32), "time series from SIGPROC"),
    ("a", sigproc(nchans=1, nbits=32), "time series from SIGPROC"),
    ("a", sigproc(data_type=1, nchans=256), "raw data"),
    ("a", fits_file(FITSTYPE="PSRFITS", OBS_MODE="SEARCH"), "raw data"),
    ("a", fits_file(FITSTYPE="PSRFITS", OBS_MODE="PSR"), "fold-mode"),
    ("a", fits_file(np.ones((4, 4))), "FITS image"),
    ("a", fits_file(None, fits.BinTableHDU(np.zeros(3, [("dm", "f8")]))), "FITS table"),
    ("a.h5", hdf5("data", CLASS="FILTERBANK"), "raw data"),
    ("a.h5", hdf5("SUB_ARRAY_POINTING_000/BEAM_000/STOKES_0"), "raw data"),
    ("a.h5", (FIXTURES / "format2/survey/sps.h5").read_bytes(), "of a survey"),
    ("a.h5", (FIXTURES / "format2/result.h5").read_bytes(), "a result of sps"),
]


def short(value):
    return value if isinstance(value, str) else ""


@pytest.mark.parametrize(("name", "content", "words"), FILES + RAW_LOOKING, ids=short)
def test_a_file_is_known_for_what_it_is(tmp_path, name, content, words):
    assert re.search(words, str(what_it_is(str(write(tmp_path, {name: content}) / name))))


@pytest.mark.parametrize(("name", "content", "words"), FILES, ids=short)
def test_it_is_called_that_where_events_were_expected(tmp_path, name, content, words):
    write(tmp_path, {name: content})
    with pytest.raises(InputError, match=words), open_stream(str(tmp_path / name)) as stream:
        recognise(Head(stream, expected=True))


@pytest.mark.parametrize("name", ["a.dat", "a.tim", "a.raw", "a"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "latin-1"])
def test_events_are_never_taken_for_something_else(tmp_path, name, encoding):
    write(tmp_path, {name: ("# Résumé\n" + presto_text()).encode(encoding)})
    assert what_it_is(str(tmp_path / name)) is None


@pytest.mark.parametrize("content", [b"", bytes(9000), b"\x04\0\0\0" * 3000, NOISE], ids=short)
def test_bytes_without_a_signature_get_no_name(tmp_path, content):
    assert what_it_is(str(write(tmp_path, {"a": content}) / "a")) is None


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("b.fil", sigproc(nchans=64), "raw data"),
        ("b.fil.gz", gzip.compress(sigproc(nchans=64)), "raw data"),
        ("b.dada", DADA, "DADA"),
        ("b.singlepulse.zip", zipped("b.singlepulse"), "unpack it first"),
        ("out/sps.h5", (FIXTURES / "format2/result.h5").read_bytes(), "HDF5"),
        ("b.csv", "dm,snr,when,width_ms\n500,40,15,2\n", "no column gives the time"),
    ],
    ids=short,
)
def test_a_tarballs_member_that_may_hold_pulses_is_named(tmp_path, name, content, words):
    harmless = {"a.dat": NOISE, "a.png": b"\x89PNG", "README": "Our search\n", "a.log": "1 2\n"}
    (loaded,) = read(write(tmp_path, {"x.tgz": tarball({"a.singlepulse": presto_text(), name: content} | harmless)}))
    (note,) = loaded.notes
    assert f"passed over {name}" in note
    assert words in note


def test_a_table_of_events_is_read_from_a_tarball_whatever_its_suffix(tmp_path):
    (loaded,) = read(write(tmp_path, {"x.tgz": tarball({"bursts.dat": "dm snr time width_ms\n500 40 15 2\n"})}))
    assert loaded.events["dm"].tolist() == [500]


def test_a_folders_file_that_may_hold_pulses_or_cannot_be_opened_is_named(tmp_path):
    files = {"a.singlepulse": presto_text(), "b.dada": DADA, "c.csv.gz": gzip.compress(NOISE)[:99], "a.dat": NOISE}
    (loaded,) = read(write(tmp_path, files))
    assert len(loaded.notes) == 2
    assert re.search(
        r"b\.dada: passed over: a DADA.*c\.csv\.gz: passed over: cut short", " ".join(sorted(loaded.notes))
    )


def test_a_store_is_searched_again_under_any_name(tmp_path):
    write(tmp_path, {"SinglePulses.hdf5": (FIXTURES / "format2/result.h5").read_bytes()})
    assert len(read(tmp_path / "SinglePulses.hdf5")) == 3


def test_a_surveys_store_stands_for_those_of_its_pointings():
    names = [loaded.beam.name for loaded in read(FIXTURES / "format2/survey/sps.h5")]
    assert names == ["L100001_SAP0_BEAM13", "L100002_SAP0_BEAM13"]


def test_a_named_tarball_of_raw_data_is_an_error_that_says_so(tmp_path):
    with pytest.raises(InputError, match=r"x\.tgz: holds no events.*a\.fil.*not inside a tarball"):
        read(write(tmp_path, {"x.tgz": tarball({"a.fil": sigproc(nchans=64)})}) / "x.tgz")
