import bz2
import gzip
import lzma
import pickle
import tarfile

import numpy as np
import pytest
from event_files import DT, ROWS, distinct, expected, inf_text, presto_text, read, read_one, tarball, write

from sps.base.settings import DEFAULTS
from sps.errors import InputError, SpsError
from sps.io.events.discovery import Discovery
from sps.io.events.inputs import find_inputs, read_input

TEXT = presto_text()


def per_trial(base="obs", rows=ROWS):
    dms = sorted({row[0] for row in rows})
    return {f"{base}_DM{dm:.2f}.singlepulse": presto_text([row for row in rows if row[0] == dm]) for dm in dms}


def beam_names(*inputs):
    return [loaded.beam.name for loaded in read(*inputs)]


@pytest.mark.parametrize(
    "files",
    [
        {"obs.singlepulse": TEXT},
        {"obs.singlepulse": presto_text(six=True)},
        {"obs.singlepulse.gz": gzip.compress(TEXT.encode())},
        {"obs.singlepulse.gz": b"".join(gzip.compress(text.encode()) for text in per_trial().values())},
        {"obs.singlepulse": gzip.compress(TEXT.encode())},
        {"obs.singlepulse.bz2": bz2.compress(TEXT.encode())},
        {"obs.singlepulse.xz": lzma.compress(TEXT.encode())},
        {"obs.txt": TEXT},
        {"obs_DMs10-50.singlepulse": TEXT},
        per_trial() | {"obs_DM11.00.singlepulse": "", "obs_DM12.00.singlepulse.gz": gzip.compress(b"")},
        per_trial() | {"obs.singlepulse": TEXT},
        {"low/obs_DM10.00.singlepulse": presto_text(ROWS[:2])} | per_trial("high/obs", ROWS[2:]),
        {"events.tgz": tarball(per_trial("deep/er/obs"))},
        {"events.tar": tarball(per_trial("x" * 120 + "/obs"), "w", format=tarfile.GNU_FORMAT)},
        {"events.tar.bz2": tarball(per_trial("é" * 120 + "/obs"), "w:bz2", format=tarfile.PAX_FORMAT)},
        {"events": tarball(per_trial("x" * 120 + "/obs"), format=tarfile.USTAR_FORMAT)},
        {"events.tgz": tarball({"in.tgz": tarball({"obs.singlepulse.gz": gzip.compress(TEXT.encode())})})},
        {"events.tar": b"".join(tarball({name: text}, "w") for name, text in per_trial().items())},
        {"events.tgz": tarball({"obs.singlepulse": TEXT, "._obs.singlepulse": b"\0\5\x16\7", "obs.png": b"\x89"})},
    ],
    ids=lambda files: f"{len(files)} {next(iter(files))}",
)
def test_every_packing_gives_the_same_beam(tmp_path, files):
    (loaded,) = read(write(tmp_path, files))
    assert (loaded.beam.name, distinct(loaded), loaded.notes) == ("obs", expected(), ())


def test_a_file_larger_than_a_chunk_loses_no_row(tmp_path):
    rows = [(index // 7 / 100, 6.0, 1000 + index % 7, 2, DT) for index in range(40_000)]
    assert distinct(read_one(tmp_path, presto_text(rows))) == expected(rows)
    compact = "\n".join(" ".join(line.split()) for line in presto_text(rows).split("\n"))
    assert distinct(read_one(tmp_path, compact)) == expected(rows)


def test_empty_files_name_trials_of_the_plan(tmp_path):
    (loaded,) = read(write(tmp_path, per_trial() | {"obs_DM10.02.singlepulse": ""}))
    assert loaded.plan["dm"].tolist() == [10.0, 10.01, 10.02, 50.05]
    np.testing.assert_array_equal(loaded.plan["sample_time"], [DT, DT, np.nan, 2 * DT])


def test_names_restore_dm_steps_that_rows_round_away(tmp_path):
    dms = [10.0, 10.002, 10.004, 10.006]
    files = {f"obs_DM{dm:.3f}.singlepulse": presto_text([(dm, 6.0, 100, 2, DT)]) for dm in dms}
    assert read(write(tmp_path, files))[0].events["dm"].tolist() == dms


def test_a_name_with_fewer_decimals_does_not_move_its_trial(tmp_path):
    (loaded,) = read(write(tmp_path, {"obs_DM10.0.singlepulse": presto_text(ROWS[2:4])}))
    assert loaded.plan["dm"].tolist() == [10.01]


def test_early_rows_take_their_sample_time_from_the_plateau(tmp_path):
    rows = [(1.0, 6.0, 900_000, 2, DT), (2.0, 6.0, 1, 30, DT), (8.0, 6.0, 0, 30, 4 * DT), (9.0, 6.0, 80_000, 2, 4 * DT)]
    assert distinct(read_one(tmp_path, presto_text(rows))) == expected(rows)


def test_a_trial_shared_by_two_calls_keeps_both_sample_times(tmp_path):
    rows = [(40.0, 6.0, 900_000, 8, DT), (40.0, 6.0, 20_000, 8, 2 * DT)]
    assert distinct(read_one(tmp_path, presto_text(rows))) == expected(rows)


def test_sample_zero_alone_needs_the_inf(tmp_path):
    with pytest.raises(InputError, match=r"neither the rows nor an \.inf"):
        read_one(tmp_path, presto_text(ROWS[:1]))
    assert distinct(read(write(tmp_path, {"obs.inf": inf_text()}))[0]) == expected(ROWS[:1])


def test_the_inf_is_that_of_the_lowest_trial_and_not_rfifinds(tmp_path):
    infs = {f"obs_DM{dm}.00.inf": inf_text(epoch=57100 - dm, dm=dm) for dm in (100, 20, 9)}
    files = per_trial() | infs | {"obs_rfifind.inf": inf_text("obs_rfifind"), "other.inf": inf_text(dm=1)}
    write(tmp_path, {f"loose/{name}": text for name, text in files.items()} | {"packed/obs.tgz": tarball(files)})
    for given in ("loose", "loose/*.singlepulse", "loose/obs_DM50.05.singlepulse", "packed"):
        inf = read(tmp_path / given)[0].beam.inf
        assert (inf.dm, inf.epoch) == (9, 57091)
    (unit,) = find_inputs([tmp_path / "loose"])
    assert set(unit.paths) == {str(tmp_path / "loose" / name) for name in [*per_trial(), "obs_DM9.00.inf"]}
    assert pickle.loads(pickle.dumps(unit)) == unit


def test_an_inf_of_another_name_serves_only_a_lone_beam(tmp_path):
    write(tmp_path, {"a.singlepulse": TEXT, "header.inf": inf_text()})
    assert read(tmp_path)[0].beam.inf.telescope == "LOFAR"
    write(tmp_path, {"b.singlepulse": TEXT})
    assert read(tmp_path / "a.singlepulse")[0].beam.inf.band is None
    assert read(tmp_path / "a.singlepulse", inf=tmp_path / "header.inf")[0].beam.inf.band == (120, 151.5)
    assert read(tmp_path / "a.singlepulse", tmp_path / "header.inf")[0].beam.inf.band == (120, 151.5)


def test_events_in_padding_are_dropped(tmp_path):
    on = [(0, 40698), (50_000, 7_000_010), (7_391_999, 7_391_999)]
    (loaded,) = read(write(tmp_path, {"obs.singlepulse": TEXT, "obs.inf": inf_text(on=on)}))
    assert distinct(loaded) == expected([ROWS[0], ROWS[2], ROWS[4], ROWS[5]])
    assert "2 events in the padding" in loaded.notes[0]


def test_beams_are_in_natural_order_and_have_distinct_names(tmp_path):
    files = {f"run/{beam}/sp/cands.singlepulse": TEXT for beam in ("b10", "b2")} | {"run/x y:z.singlepulse": TEXT}
    assert beam_names(write(tmp_path / "a", files)) == ["b2/cands", "b10/cands", "x y:z"]
    assert beam_names(write(tmp_path / "b", {"all.tgz": tarball(files)})) == ["b2/cands", "b10/cands", "x y:z"]
    assert beam_names(write(tmp_path / "c", per_trial("1/obs") | per_trial("2/obs"))) == ["1/obs", "2/obs"]
    packed = tarball(per_trial())
    assert beam_names(write(tmp_path / "d", {"p.tgz": packed, "q.tgz": packed})) == ["p/obs", "q/obs"]
    assert beam_names(write(tmp_path / "e", {"p/obs.tgz": packed, "q/obs.tgz": packed})) == ["p/obs", "q/obs"]


def test_a_lotaas_tree_gives_each_beam_once(tmp_path):
    def packed(name):
        return tarball({f"{name}.singlepulse": presto_text(six=True), f"{name}.inf": inf_text(f"{name}_rfifind")})

    places = [("a", "L123456_SAP0_BEAM2"), ("b", "L123456_SAP0_BEAM13"), ("c", "L123456_SAP000_B013")]
    files = {f"{folder}/{name}_singlepulse.tgz": packed(name) for folder, name in places}
    first, second = read(write(tmp_path / "tree", files | {"a/plots.tgz": tarball({"a.png": b""})}))
    assert (first.beam.name, first.beam.pointing, first.notes) == ("L123456_SAP0_BEAM2", "L123456", ())
    assert first.beam.inf.name == "L123456_SAP0_BEAM2_rfifind"
    assert (second.beam.name, distinct(second)) == ("L123456_SAP0_BEAM13", expected())
    assert "again in" in second.notes[0]
    whole = read(write(tmp_path / "one", {"all.tar": tarball(files, "w")}))
    assert [loaded.beam.name for loaded in whole] == [first.beam.name, second.beam.name, second.beam.name]
    assert "more than once" in whole[2].notes[0]


def test_a_folder_search_passes_over_all_that_is_not_events(tmp_path):
    table = "dm,snr,time,width\n10,8,1,0.01\n"
    others = {"obs.fil": b"\0" * 99, "truth.csv": table, "out/pulses.csv": table, "out/sps.h5": b"", "obs.log": "DM 3"}
    others |= {".work/x.singlepulse": TEXT, "obs_DM1.00_ACCEL_0.cand": b"\0\1", "README": "the DM, S/N and time\nof it"}
    write(tmp_path, others | {"obs.singlepulse": TEXT})
    (tmp_path / "loop").symlink_to(tmp_path)
    assert beam_names(tmp_path) == beam_names(tmp_path / "**" / "*") == ["obs"]
    with pytest.raises(SpsError, match="results of sps"):
        find_inputs([tmp_path / "out"])
    discovery = Discovery()
    assert len(find_inputs([tmp_path / "obs.fil", tmp_path / "obs.singlepulse"], discovery)) == 1
    assert discovery.raw_files == [str(tmp_path / "obs.fil")]


def test_a_name_with_brackets_is_no_glob(tmp_path):
    assert read_one(tmp_path, TEXT, "obs[1].singlepulse").beam.name == "obs[1]"


@pytest.mark.parametrize(
    ("name", "cause"), [("nothing", "no such file"), ("*.cand", "no file matches"), ("", "no events")]
)
def test_missing_input_is_an_error(tmp_path, name, cause):
    with pytest.raises(SpsError, match=cause):
        find_inputs([tmp_path / name])


def test_a_bad_member_costs_only_its_own_beam(tmp_path):
    files = per_trial("a") | per_trial("b") | {"a_DM7.00.singlepulse": TEXT + "oops 1 2 3 4\n"} | per_trial("c")
    (unit,) = find_inputs([write(tmp_path, {"all.tgz": tarball(files)})])
    beams = read_input(unit, DEFAULTS)
    assert [next(beams).beam.name, next(beams).beam.name] == ["b", "c"]
    with pytest.raises(InputError, match=r"all\.tgz/a_DM7\.00\.singlepulse, line 8: DM is 'oops'"):
        next(beams)


def test_real_files_read_as_numpy_reads_them(shared):
    for name in ("palfa/palfa", "mwa/1099414416", "readers/one", "readers/sp_list_merged"):
        path = shared / "real" / f"{name}.singlepulse"
        dm, snr, time, sample, downfact = np.loadtxt(path, usecols=range(5), ndmin=2).T
        (loaded,) = read(path)
        assert loaded.events[["dm", "time"]].tolist() == list(zip(dm, time, strict=True))
        assert loaded.notes == ()
        np.testing.assert_array_equal(loaded.events["snr"], snr.astype("f4"))
        late = sample > 1000
        np.testing.assert_allclose(loaded.events["width"][late], (downfact * time)[late] / sample[late], rtol=2e-5)
