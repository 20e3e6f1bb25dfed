import tarfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from event_files import ROWS, distinct, expected, read, read_one, tarball, write

import sps
from sps.errors import InputError
from sps.io.events.columns import looks_clustered

DT = 0.000306242990654


def heimdall_row(sample, snr=9.5, beam=None):
    row = f"{snr}\t{sample}\t{sample * DT:.6g}\t3\t400\t366.489\t35\t{sample - 4}\t{sample + 5}"
    return row + (f"\t1\t4\t{beam}\t{snr}\t{beam}\n" if beam else "\t\n")


def heimdall_files(start, colon=":"):
    """Three gulps of 100 s in two beams, and the coincidencer's summary."""
    files, summary = {}, ""
    for gulp in range(3):
        stamp = f"{start + timedelta(seconds=100 * gulp):%Y-%m-%d-%H:%M:%S}".replace(":", colon)
        sample = round((100 * gulp + 37.1) / DT)
        files |= {f"{stamp}_01.cand": "", f"{stamp}_02.cand": heimdall_row(sample) if gulp else ""}
        summary += heimdall_row(sample, beam=2) if gulp else ""
    return files | {f"{stamp}_all.cand": summary}


def meertrap_row(seconds, beam, ra="16:44:49.28", version=1, mode="C"):
    cells = [0, f"{58743.5 + seconds / 86400:.10f}", 479.5, 4.9, 12.5, beam, mode, ra, "-45:59:09.5", 1, 0.9]
    kept = {0: [1, 2, 3, 4, 5, 7, 8], 1: [0, 1, 2, 3, 4, 5, 7, 8], 2: range(9), 3: range(11)}[version]
    return "\t".join([*(str(cells[index]) for index in kept), "2019_09_17.fil", "plot.jpg"]) + "\n"


def summary(beams):
    return [(loaded.beam.pointing, loaded.beam.name, len(loaded.events)) for loaded in beams]


@pytest.mark.parametrize("colon", [":", "_", "%3A"])
def test_heimdall_beams_count_once_beside_the_coincidencers_file(tmp_path, colon):
    empty, filled = read(write(tmp_path, heimdall_files(datetime(2020, 1, 2, 3, 4, 5), colon)))
    assert summary([empty, filled]) == [("2020-01-02_030405", "1", 0), ("2020-01-02_030405", "2", 2)]
    assert filled.beam.clustered
    np.testing.assert_allclose(filled.events["time"], [137.1, 237.1], atol=5e-4)
    np.testing.assert_allclose(filled.events["width"], 8 * DT, rtol=1e-5)


def test_heimdall_observations_in_one_folder_are_separate_pointings(tmp_path):
    files = heimdall_files(datetime(2020, 1, 2, 3, 0, 0)) | heimdall_files(datetime(2020, 1, 2, 3, 6, 0))
    beams = summary(read(write(tmp_path, {"all.tgz": tarball(files)})))
    assert beams == [(f"2020-01-02_030{minute}00", beam, n) for minute in "06" for beam, n in [("1", 0), ("2", 2)]]


def test_heimdall_beams_searched_one_by_one_are_named_by_folder(tmp_path):
    files = {f"{beam}/2020-01-02-03:04:05_01.cand": heimdall_row(9000) for beam in ("east", "west")}
    assert [loaded.beam.name for loaded in read(write(tmp_path, files))] == ["east/1", "west/1"]


@pytest.mark.parametrize("beams", [[None], [2, 11]])
def test_a_long_heimdall_file_read_at_once_gives_what_its_lines_do(tmp_path, beams):
    text = "".join(heimdall_row(9000 + 777 * n, 6 + n / 8, beam) for n in range(60) for beam in beams)
    at_once, by_line = (read(write(tmp_path, {"x.cand": top + text})) for top in ("", "# a comment\n"))
    assert [(one.beam, distinct(one)) for one in at_once] == [(one.beam, distinct(one)) for one in by_line]
    with pytest.raises(InputError, match=f"line {60 * len(beams) + 1}: '3.5' is not a whole"):
        read_one(tmp_path, text + heimdall_row(9, beam=beams[0]).replace("\t3\t", "\t3.5\t"), "x.cand")


def test_heimdall_times_are_finer_than_their_six_digits(tmp_path):
    text = "".join(
        f"9\t{sample}\t{sample / 1000:.6g}\t4\t1\t50\t9\t{sample}\t{sample}\n" for sample in (1726694, 8082859)
    )
    assert read_one(tmp_path, text, "renamed.txt").events["time"].tolist() == pytest.approx(
        [1726.694, 8082.859], abs=1e-9
    )


@pytest.mark.parametrize("version", range(4))
def test_every_meertrap_version_is_read_whatever_the_files_name(tmp_path, version):
    rows = [meertrap_row(seconds, 177, version=version) for seconds in (0.25, 10.25, 10.25)]
    loaded = read_one(tmp_path, "".join(rows), "list.txt")
    assert (loaded.beam.name, loaded.beam.clustered, loaded.beam.incoherent) == ("177", True, False)
    assert loaded.beam.inf.position == pytest.approx((251.205333, -45.985972))
    assert loaded.beam.inf.epoch == pytest.approx(58743.5, abs=1e-10)
    assert loaded.events.tolist() == [pytest.approx((time, 479.5, 12.5, 0.0049), abs=1e-5) for time in (0.25, 10.25)]


@pytest.mark.parametrize(("width", "band"), [("293.993", (856, 1712)), ("1.4456", (544, 1088)), ("4.95", None)])
def test_meertrap_widths_tell_the_receiver(tmp_path, width, band):
    assert read_one(tmp_path, meertrap_row(1, 1).replace("\t4.9\t", f"\t{width}\t")).beam.inf.band == band


def test_meertrap_files_share_one_clock_and_tell_the_incoherent_beam(tmp_path):
    files = {
        "a/x.spccl.log": meertrap_row(5.5, 0, version=2),
        "b/x.spccl.log": meertrap_row(2.5, 0, version=2, mode="I"),
    }
    coherent, incoherent = read(write(tmp_path, files))
    assert (coherent.beam.name, incoherent.beam.name, incoherent.beam.incoherent) == ("0", "0I", True)
    assert coherent.events["time"] - incoherent.events["time"] == pytest.approx(3, abs=1e-4)


def test_a_beam_that_moves_starts_a_new_pointing_at_the_slew(tmp_path):
    rows = [(1, 1, "16:44:00"), (9, 2, "16:44:10"), (100.5, 3, "16:46:20"), (110, 1, "16:46:00")]
    beams = summary(read(write(tmp_path, {"x.spccl": "".join(meertrap_row(*row) for row in rows)})))
    assert [(pointing[-6:-2], name) for pointing, name, _ in beams] == [
        ("1200", "1"),
        ("1200", "2"),
        ("1201", "1"),
        ("1201", "3"),
    ]


def test_a_beam_with_an_old_position_stays_in_its_pointing_without_it(tmp_path):
    rows = [(1, 0, "10:00:00"), (1, 1, "16:44:00"), (1, 2, "16:44:10"), (30, 0, "10:00:00"), (50, 1, "16:44:00")]
    beams = read(write(tmp_path, {"x.spccl": "".join(meertrap_row(*row) for row in rows)}))
    assert len({loaded.beam.pointing for loaded in beams}) == 1
    assert [loaded.beam.inf.position is None for loaded in beams] == [True, False, False]


def transientx_row(seconds, edges, beam=1, width=2.5):
    cells = [f"cfbf{beam:05d}", 1, f"{59000.5 + seconds / 86400:.15f}", 56.7, f"{width:.2f}", 11.2, *edges]
    return "\t".join(map(str, [*cells, "a.png", "01", "/data/my obs.fil"])) + "\n"


def test_transientx_drops_reruns_and_takes_rows_of_one_subband_or_no_width(tmp_path):
    text = 2 * transientx_row(1.5, (1207, 1207)) + transientx_row(3, (1300, 1250), width=0.004)
    loaded = read_one(tmp_path, text, "J0534.cands")
    assert (loaded.beam.name, loaded.beam.inf.band) == ("cfbf00001", None)
    start = (loaded.beam.inf.epoch - 59000.5) * 86400
    assert start + loaded.events["time"] == pytest.approx([1.5, 3], abs=1e-5)
    assert loaded.events["width"] == pytest.approx([2.5e-3, 5e-6])


def test_transientx_frequencies_stand_in_for_the_band_of_all_beams_only_if_none_is_given(tmp_path):
    write(tmp_path, {"a.cands": transientx_row(1, (151, 140)), "b.cands": transientx_row(1, (130, 119), beam=2)})
    for loaded in read(tmp_path):
        assert (loaded.beam.inf.band, "give --band" in loaded.notes[0]) == ((119, 151), True)
    assert [(loaded.beam.inf.band, loaded.notes) for loaded in read(tmp_path, band=(110, 190))] == [(None, ())] * 2


def amber_text(rows, dt, per_batch, compacted=True):
    """Rows are batch, sample and step. Returns the file, and the true times."""
    text = "# beam_id batch_id sample_id integration_step compacted_integration_steps time DM_id DM compacted_DMs SNR\n"
    text = text if compacted else text.replace("compacted_integration_steps ", "").replace("compacted_DMs ", "")
    times = [(batch * per_batch + sample * step) * dt for batch, sample, step in rows]
    more = "2 " * compacted
    for (batch, sample, step), time in zip(rows, times, strict=True):
        text += f"35 {batch} {sample} {step} {more}{time:.6g} 281 56.2 {more}12.5\n"
    return text, times


@pytest.mark.parametrize("compacted", [False, True])
@pytest.mark.parametrize(("dt", "per_batch"), [(81.92e-6, 12500), (40.96e-6, 25000), (1e-4, 10000), (256e-6, 8192)])
@pytest.mark.parametrize(
    "rows",
    [
        [(0, 360, 25), (3, 6, 25), (7, 160, 25)],
        [(0, 7000, 1), (0, 7, 1000)],
        [(2, 7, 1000), (9, 4000, 1), (30, 50, 100), (9000, 123, 5)],
    ],
)
def test_amber_samples_count_in_steps_and_tell_widths_and_exact_times(tmp_path, compacted, dt, per_batch, rows):
    text, times = amber_text(rows, dt, per_batch, compacted)
    loaded = read_one(tmp_path, text, "CB00.trigger")
    assert (loaded.beam.name, loaded.beam.clustered, loaded.notes) == ("35", True, ())
    assert loaded.events["time"] == pytest.approx(times, abs=dt)
    assert loaded.events["width"] == pytest.approx([step * dt for *_, step in rows], rel=1e-3)


def test_amber_warns_when_its_rows_cannot_tell_the_sample_time(tmp_path):
    assert "assume Apertif's" in read_one(tmp_path, amber_text([(5, 7, 10)], 1e-4, 9000)[0], "x.trigger").notes[0]


def test_amber_files_for_ranges_of_dm_are_one_beam(tmp_path):
    names = ["CB00_step1", "CB00_step2", "CB01_step1"]
    write(tmp_path, {f"{name}.trigger": amber_text([(0, n + 1, 5)], 1e-4, 9000)[0] for n, name in enumerate(names)})
    assert summary(read(tmp_path)) == [("", "CB00/35", 2), ("", "CB01/35", 1)]


@pytest.mark.parametrize("name", ["2020-01-02-03:04:05_02_all", "2020-01-02-03:07:25_all", "joined/beam2"])
@pytest.mark.parametrize("lost", [[], ["2020-01-02-03:05:45_02.cand"]])
def test_a_heimdall_beam_counts_once_beside_its_own_concatenation(tmp_path, name, lost):
    files = heimdall_files(datetime(2020, 1, 2, 3, 4, 5))
    gulps = {name: text for name, text in files.items() if "all" not in name}
    kept = {f"gulps/{name}": text for name, text in gulps.items() if name not in lost}
    beams = read(write(tmp_path, kept | {f"{name}.cand": "".join(gulps.values())}))
    assert summary(beams) == [("2020-01-02_030405", "1", 0), ("2020-01-02_030405", "2", 2)]


def test_heimdall_concatenations_alone_keep_their_beams_and_scans(tmp_path):
    text = heimdall_row(9000) + heimdall_row(round(299 / DT))
    write(tmp_path, {f"2020-01-02-03:0{minute}:00_0{beam}_all.cand": text for minute in "05" for beam in "12"})
    assert summary(read(tmp_path)) == [(f"2020-01-02_030{minute}00", beam, 2) for minute in "05" for beam in "12"]


@pytest.mark.parametrize("text", [heimdall_row(9000) + heimdall_row(9900), meertrap_row(1, 1) + meertrap_row(2, 1)])
def test_lists_forgive_untidiness_and_name_bad_lines(tmp_path, text):
    clean = distinct(read_one(tmp_path, text, "x.txt"))
    for untidy in (
        text.replace("\n", "\r\n").encode("utf-16"),
        f"My candidates\n\n{text}".replace("\t", "  "),
        text.replace("\t", ";").replace(".", ","),
        text.replace("\t", ","),
    ):
        assert distinct(read_one(tmp_path, untidy, "x.txt")) == clean
    cut = read_one(tmp_path, text + text[:22], "x.txt")
    assert (distinct(cut), "line 3: the last line is cut short" in cut.notes[0]) == (clean, True)
    with pytest.raises(InputError, match=r"x\.txt, line 3"):
        read_one(tmp_path, text + text[:22] + "\n" + text, "x.txt")


def test_a_table_gives_beams_pointings_positions_and_units(tmp_path):
    text = "Pointing,Beam,S/N,DM,Time [ms],width_ms,RA,Dec,f_lo,f_hi\n"
    text += "A,1,9,50,1500,2,06:00:00,-00:30:00,1200,1500\nB,1,8,60,2500,4,91.5,10,1200,1500\n"
    first, second = read(write(tmp_path, {"list.csv": text}))
    assert summary([first, second]) == [("A", "1", 1), ("B", "1", 1)]
    assert (first.beam.inf.position, second.beam.inf.position) == ((90, -0.5), (91.5, 10))
    assert (first.beam.inf.band, first.beam.clustered) == ((1200, 1500), True)
    assert first.events.tolist() == [pytest.approx((1.5, 50, 9, 0.002))]


def test_a_table_with_an_snr_dm_curve_is_not_clustered(tmp_path):
    text = "dm,snr,time,width (s)\n" + "".join(f"{dm},{12 - abs(dm - 50)},3.0,0.01\n" for dm in range(45, 56))
    assert not read_one(tmp_path, text, "list.csv").beam.clustered


CURVE = "".join(f"{dm},{20 - abs(dm - 50)},3.0,0.01,1\n" for dm in range(40, 61))


def lone_rows(snr):
    return "".join(f"{100 + 7 * n},{snr},{5 * n},0.01,{2 + n % 2}\n" for n in range(40))


@pytest.mark.parametrize(
    ("rows", "flag", "clustered"),
    [
        (CURVE + lone_rows(6.5), "auto", False),
        (CURVE + lone_rows(14), "auto", True),  # pulses, one of which came in pieces
        (CURVE + lone_rows(6.5), "yes", True),
        (lone_rows(14), "no", False),
    ],
    ids=range(4),
)
def test_all_the_beams_of_a_table_are_clustered_or_none(tmp_path, rows, flag, clustered):
    beams = read(write(tmp_path, {"list.csv": "dm,snr,time,width (s),beam\n" + rows}), clustered=flag)
    assert {(loaded.beam.clustered, loaded.notes) for loaded in beams} == {(clustered, ())}


def test_a_table_that_could_be_either_is_clustered_with_a_warning(tmp_path):
    loaded = read(write(tmp_path, {"list.csv": f"dm,snr,time,width (s),beam\n{CURVE}500,30,9,0.01,2\n"}))[0]
    assert (loaded.beam.clustered, "--clustered no" in loaded.notes[0]) == (True, True)


@pytest.mark.parametrize(
    ("name", "clustered"),
    [("palfa/palfa.csv", False), ("mwa/1099414416.singlepulse", False), ("parkes-heimdall/FRB010724.tgz", True)],
)
def test_real_rows_show_whether_they_are_clustered(shared, name, clustered):
    assert looks_clustered(name, [loaded.events for loaded in read(shared / "real" / name)]) == clustered


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dm,snr,time,width\n50,9,1,4\n", "the widths have no unit"),
        ("dm,snr,time\n50,9,1\n", "no column gives the width"),
        ("dm,snr,time (min),width (s)\n50,9,1,0.1\n", "times in 'min'"),
        ("dm,snr,time,width (s)\n50,9,,0.1\n50,9,1,0.1\n", "line 2: the time cannot be nan"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_one(tmp_path, text, "list.csv")


def test_the_2018_database_gives_the_unaligned_events(tmp_path):
    with h5py.File(tmp_path / "old.hdf5", "w") as file:
        file["events/block0_items"] = [b"DM", b"Sigma", b"Time", b"Downfact", b"Time_org"]
        file["events/block0_values"] = [(dm, snr, -1, n, round(sample * dt, 6)) for dm, snr, sample, n, dt in ROWS]
        file["events/block1_items"] = [b"Sample"]
        file["events/block1_values"] = [[row[2]] for row in ROWS]
    assert distinct(read(tmp_path / "old.hdf5")[0]) == expected()
    with h5py.File(tmp_path / "old.hdf5", "a") as file:
        del file["events/block1_values"]
        file.create_dataset("events/block1_values", (10**12, 1), "i8", chunks=(10, 1))
    with pytest.raises(InputError, match="claims more data than the file holds"):
        read(tmp_path / "old.hdf5")


@pytest.mark.parametrize(
    ("one", "other"),
    [("palfa/palfa.csv", "palfa/palfa.singlepulse"), ("mwa/SinglePulses.hdf5", "mwa/1099414416.singlepulse")],
)
def test_real_tables_hold_the_events_of_the_lists_beside_them(shared, one, other):
    (first,), (second,) = read(shared / "real" / one), read(shared / "real" / other)
    assert distinct(first) == distinct(second)
    assert first.plan.tolist() == second.plan.tolist()
    assert len(read((shared / "real" / one).parent)) == 1


def test_real_heimdall_sets_are_one_pointing_of_13_beams(shared):
    beams = read(shared / "real/parkes-heimdall/FRB010724.tgz")
    assert [loaded.beam.name for loaded in beams] == [str(number) for number in range(1, 14)]
    assert sum(len(loaded.events) for loaded in beams) == 735
    assert max(beams[5].events.tolist(), key=lambda row: row[2]) == pytest.approx((1726.694, 366.489, 38.4408, 0.016))


def heimdall_beams(numbered):
    """By beam, its gulps' names and rows. Beam 1 has rows in three gulps, beam 2 in one, and beam 3 in none."""
    beams = {}
    for beam, filled in {1: (0, 1, 2), 2: (1,), 3: ()}.items():
        names = [f"2020-01-02-03:0{gulp}:00_0{beam if numbered else 1}.cand" for gulp in range(3)]
        rows = [heimdall_row(round((60 * gulp + beam) / DT), 7 + beam) * (gulp in filled) for gulp in range(3)]
        beams[beam] = dict(zip(names, rows, strict=True))
    return beams


@pytest.mark.parametrize("numbered", [True, False], ids=["numbered", "searched one by one"])
@pytest.mark.parametrize(
    "copy",
    [
        "joined/beam{beam}.cand",
        "beam{beam}/beam{beam}.cand",
        "joined/2020-01-02-03:00:00_0{beam}.cand",
        "all/2020-01-02-03:02:00_0{beam}.cand",
        "joined/2020-01-02-03:00:00_0{beam}_all.cand",
        "joined/beam{beam}/2020-01-02-03:00:00_01_all.cand",
        "joined/everything.cand",
        "coincidencer/2020-01-02-03:02:00_all.cand",
    ],
)
def test_joined_copies_of_heimdalls_folders_make_no_more_beams_and_are_named(tmp_path, numbered, copy):
    originals, copies = {}, {}
    for beam, gulps in heimdall_beams(numbered).items():
        originals |= {f"beam{beam}/{name}": text for name, text in gulps.items()}
        text = "".join(gulps.values())
        if "coincidencer" in copy:
            text = text.replace("\t\n", f"\t1\t1\t{beam}\t9\t{beam}\n")
        copies[copy.format(beam=beam)] = copies.get(copy.format(beam=beam), "") + text
    alone = read(write(tmp_path / "alone", originals))
    beams = read(write(tmp_path / "both", originals | copies))
    assert [len(loaded.events) for loaded in alone] == [3, 1, 0]
    assert (summary(beams), list(map(distinct, beams))) == (summary(alone), list(map(distinct, alone)))
    (note,) = [note for loaded in beams for note in loaded.notes]
    assert all(name in note or f"{name.rpartition('/')[0]}/ (" in note for name in copies), note


@pytest.mark.parametrize("folder", ["backup", "a/beam{beam}"])
def test_a_plain_copy_of_heimdalls_files_makes_no_more_beams(tmp_path, folder):
    for beam, gulps in heimdall_beams(numbered=True).items():
        write(tmp_path / f"beam{beam}", gulps)
        write(tmp_path / folder.format(beam=beam), gulps)
    beams = read(tmp_path)
    assert [(loaded.beam.name, len(loaded.events)) for loaded in beams] == [("1", 3), ("2", 1), ("3", 0)]
    assert "copies" in beams[0].notes[0]


def test_a_file_of_all_beams_beside_one_for_each_is_a_copy(tmp_path):
    files = {f"beam{beam}.cand": "".join(gulps.values()) for beam, gulps in heimdall_beams(numbered=True).items()}
    beams = read(write(tmp_path, files | {"all_beams.cand": "".join(files.values())}))
    assert [(loaded.beam.name, len(loaded.events)) for loaded in beams][:2] == [("beam1", 3), ("beam2", 1)]
    assert sum(len(loaded.events) for loaded in beams) == 4


def test_a_heimdall_beams_name_holds_no_more_of_its_path_than_tells_it_apart(tmp_path):
    folders = ("disk1/me/east", "disk2/you/west")
    files = {f"{folder}/2020-01-02-03:04:05_01.cand": heimdall_row(9000, len(folder)) for folder in folders}
    files["2020-01-02-03:04:05_all.cand"] = heimdall_row(7000, beam=1)
    assert [loaded.beam.name for loaded in read(write(tmp_path, files))] == ["1", "east/1", "west/1"]


def test_a_heimdall_file_that_tells_no_sample_time_costs_only_its_beam(tmp_path):
    files = {
        "2020-01-02-03:00:00_01.cand": heimdall_row(0).replace("-4", "0"),
        "2020-01-03-03:00:00_01.cand": heimdall_row(99),
    }
    with pytest.warns(sps.SpsWarning, match=r"02-03:00:00_01\.cand: widths are in samples"):
        result = sps.search(write(tmp_path, files), band=(1200, 1500), jobs=1)
    assert (result.totals["n_events"].sum(), len(result.failures)) == (1, 1)


def test_real_heimdall_sets_stay_13_beams_in_folders_with_joined_copies(shared, tmp_path):
    source = shared / "real/parkes-heimdall/FRB110220.tgz"
    files = {}
    with tarfile.open(source) as archive:
        for member in sorted(filter(tarfile.TarInfo.isfile, archive), key=lambda member: member.name):
            name, data = member.name.rpartition("/")[2], archive.extractfile(member).read()
            beam = name[-7:-5]
            files[f"{beam}/{name}"] = data
            if beam.isdigit():
                joined = f"joined/2011-02-20-09:52:19_{beam}.cand"
                files[joined] = files.get(joined, b"") + data
    beams = read(write(tmp_path, files))
    assert (len(beams), summary(beams)) == (13, summary(read(source)))


def test_a_first_row_that_is_damaged_or_marked_bad_is_not_skipped_in_silence(tmp_path):
    row = meertrap_row(1, 1, version=0)
    assert "line 1: taken for a title" in read_one(tmp_path, row.replace("479.5", "4?9") + row, "x.spccl").notes[0]
    with pytest.raises(InputError, match="line 2"):
        read_one(tmp_path, heimdall_row(9000) + heimdall_row(9900, "#DIV/0!"), "x.cand")
