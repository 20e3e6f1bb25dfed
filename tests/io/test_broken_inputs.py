"""Whatever a file holds, reading it ends in events that are safe for the kernels, or in a one-line error."""

import gzip
import os
import tarfile
import tracemalloc

import numpy as np
import pytest
from event_files import distinct, expected, inf_text, presto_text, read, read_one, tarball, write
from hypothesis import given, settings
from hypothesis import strategies as st
from test_other_searchers import heimdall_row, meertrap_row

from sps.base.events import as_event_table
from sps.errors import InputError, SpsError
from sps.io.config import read_config
from sps.io.files import stream
from sps.io.inf import parse_inf

pytestmark = pytest.mark.slow

TEXT = presto_text()
SAMPLES = {
    "a.singlepulse": TEXT,
    "b_DM10.00.singlepulse": presto_text(six=True),
    "2020-01-02-03:04:05_01.cand": heimdall_row(9000) + heimdall_row(99000) + heimdall_row(5, beam=2),
    "a.spccl": meertrap_row(1, 1) + meertrap_row(90, 1, "16:50:00", version=3) + meertrap_row(90, 2),
    "a.cands": "cfbf00001\t1\t59000.5\t56.7\t2.5\t11.2\t1712.0\t856.0\ta.png\t1\tobs.fil\n" * 2,
    "a.trigger": "35 0 9000 25 0.9 281 56.2 12.5\n35 3 150 25 3.015 281 56.2 12.5\n",
    "a.csv": "beam,dm,snr,mjd,width_ms,ra,dec,flo,fhi\n1,50,9,59000.5,2,6:0:0,1:0:0,100,200\n2,50,9,59001,2,5,5,1,2\n",
    "b.csv": "snr;dm;time;sample;downfact;mjd\n9;50;1,5;1500;2;59000,123456789\n9;51;0;0;2;\n",
    "c.csv": "snr,dm,time,downfact,tsamp_us\n9,50,1.5,2,64\n",
    "a.tar": tarball({"x" * 101 + "/a.singlepulse": TEXT, "a.inf": inf_text(on=[(0, 9), (99, 99)])}, "w")[:4608],
    "a.tgz": tarball({"a.singlepulse": TEXT}),
}
INSERTS = st.sampled_from(
    [b"", b"nan", b"inf", b"-", b"0", b"e308", b"e-320", b"9" * 25, b"\n", b"\r", b'"', b",", b";", b"\t", b"=", b"#"]
) | st.binary(max_size=3)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), INSERTS), min_size=1, max_size=4)


def damaged(content, edits):
    data = content.encode() if isinstance(content, str) else content
    for share, length, insert in edits:
        place = int(share * len(data))
        data = data[:place] + insert + data[place + length :]
    return data


def outcome(action):
    try:
        return action()
    except SpsError as error:
        message = str(error)
    assert message.isprintable()
    assert len(message) < 600
    return None


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=40)
@given(edits=EDITS)
def test_a_damaged_file_gives_sound_events_or_one_line(tmp_path_factory, name, edits):
    folder = write(tmp_path_factory.getbasetemp() / "damaged", {name: damaged(SAMPLES[name], edits)})
    for loaded in outcome(lambda: read(folder / name)) or ():
        assert len(as_event_table(loaded.events)) == len(loaded.events)
        assert loaded.plan is None or np.isfinite(loaded.plan["dm"]).all()


@given(EDITS)
def test_a_damaged_inf_gives_sound_values_or_one_line(edits):
    text = damaged(inf_text(on=[(0, 9), (99, 99)]), edits).decode("latin-1")
    if inf := outcome(lambda: parse_inf(text, "a.inf")):
        assert inf.band is None or 0 < inf.band.sweep < 1e4
        assert inf.position is None or (0 <= inf.position.ra <= 360 and abs(inf.position.dec) <= 90)


@given(edits=EDITS)
def test_a_damaged_settings_file_gives_settings_or_one_line(tmp_path_factory, edits):
    text = 'band = [119.4, 151]\ninf = "~x/a.inf"\nposition = ["6:00:00", 23]\n[pulses]\nmin-events = 7\nplots = true\n'
    folder = write(tmp_path_factory.getbasetemp() / "damaged", {"a.toml": damaged(text, edits)})
    outcome(lambda: read_config(folder / "a.toml"))


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
def test_a_tarball_cut_short_is_never_taken_for_a_whole_one(tmp_path, mode):
    packed = tarball({f"a_DM{dm}.singlepulse": TEXT for dm in range(3)}, mode, format=tarfile.GNU_FORMAT)
    for size in (0, 100, 512, 700, 1024, 2048, 3072) if mode == "w" else range(0, len(packed), 37):
        with pytest.raises(InputError, match=r"a\.tar"):
            read_one(tmp_path, packed[:size], "a.tar")


def test_a_wrong_checksum_is_noticed_in_gzip_and_in_a_tar_header(tmp_path):
    packed = tarball({"a.singlepulse": TEXT})
    with pytest.raises(InputError, match="damaged"):
        read_one(tmp_path, packed[:-8] + b"oops" + packed[-4:], "a.tgz")
    packed = tarball({"a.singlepulse": TEXT, "b.singlepulse": TEXT}, "w").replace(b"b.single", b"c.single")
    with pytest.raises(InputError, match="tar header is corrupt"):
        read_one(tmp_path, packed, "a.tar")


def test_gzip_is_read_and_checked_without_the_private_reader_of_isal(tmp_path, monkeypatch):
    monkeypatch.delattr(stream.isal_zlib, "_GzipReader")
    packed = tarball({"a.singlepulse": TEXT})
    assert distinct(read_one(tmp_path, packed, "a.tgz")) == expected()
    with pytest.raises(InputError, match="cut short"):
        read_one(tmp_path, packed[:-20], "a.tgz")
    for broken in (packed[:-8] + b"oops" + packed[-4:], packed[:10] + b"\xff" + packed[11:]):
        with pytest.raises(InputError, match="damaged"):
            read_one(tmp_path, broken, "a.tgz")


def test_member_names_lead_nowhere(tmp_path):
    loaded = read_one(tmp_path / "in", tarball({"../../a.singlepulse": TEXT}), "a.tgz")
    assert loaded.beam.files == (f"{tmp_path}/in/a.tgz/a.singlepulse",)
    assert [path.name for path in tmp_path.rglob("*")] == ["in", "a.tgz"]


def header_only(name, size, kind=tarfile.REGTYPE):
    member = tarfile.TarInfo(name)
    member.size, member.type = size, kind
    return member.tobuf(tarfile.GNU_FORMAT)


def nested(depth):
    return gzip.compress(nested(depth - 1)) if depth else TEXT.encode()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gzip.compress(TEXT.encode() + b"7" * 10**7, 1), "line of over 65,536 bytes"),
        (lambda: gzip.compress(b"#" * 999 + b"\n" * 10**6) * 20, "unpacks to over 200 times its size"),
        (lambda: header_only("a", 10**9, tarfile.GNUTYPE_LONGNAME), "impossible size"),
        (lambda: header_only("a.inf", 10**7) + bytes(10**7), "larger than 1 MB|cut short"),
        (lambda: header_only("a.singlepulse", 10**15) + TEXT.encode(), "cut short"),
        (lambda: header_only("a.singlepulse", 0, tarfile.SYMTYPE) + bytes(1024), "only a link"),
        (lambda: nested(20), "layers deep"),
    ],
)
def test_past_a_limit_a_file_is_refused_in_little_memory(tmp_path, monkeypatch, make, cause):
    monkeypatch.setattr(stream, "FREE_UNPACKED", 2**20)
    write(tmp_path, {"a.singlepulse": make()})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_a_pipe_or_a_broken_link_fails_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "a.singlepulse")
    (tmp_path / "b.singlepulse").symlink_to("gone")
    for name, cause in [("a", "not a regular file"), ("b", "No such file")]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path / f"{name}.singlepulse")
