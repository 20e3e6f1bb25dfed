"""From raw files to candidates, through the whole program."""

import logging
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rawfiles import START, inject, noise, write_filterbank, write_mask, write_psrfits

import sps
from sps.base.tables import DmFlag
from sps.classify.model import load_model
from sps.cli import main
from sps.detect import memory
from sps.jobs import cores, raw_search
from sps.jobs.search import search_found

pytestmark = pytest.mark.slow

FREQUENCIES = 1500.0 - 8 * np.arange(32)
SWEEP = (FREQUENCIES[-1] ** -2 - FREQUENCIES[0] ** -2) / 2.41e-4
TIME, DM, WIDTH, SNR = 3.0, 300.0, 0.008, 25.0
QUICK = {"dm_range": (0, 600), "max_width": 0.1, "plots": False, "jobs": 1}
QUICK_FLAGS = ["--dm-range", "0", "600", "--max-width", "0.1", "--jobs", "1"]


def spectra(duration=8.0, times=(TIME,), seed=0, snr=SNR):
    data = noise(duration, FREQUENCIES, seed=seed)
    for time in times:
        inject(data, time, DM, WIDTH, snr, FREQUENCIES)
    return data


def write(path, data, after=0.0, **keys):
    return write_filterbank(path, data, **{"foff": -8.0, "tstart": START + after / 86400} | keys)


def assert_is_the_burst(result, time=TIME):
    (candidate,) = result.candidates
    (pulse,) = result.pulses[result.rows_of(candidate)]
    assert candidate["raw_check"] == "seen"
    assert abs(pulse["dm"] - DM) * SWEEP < WIDTH
    assert pulse["time"] + (pulse["dm"] - DM) * SWEEP / 2 == pytest.approx(time, abs=0.002)
    assert (pulse["mjd"] - START) * 86400 == pytest.approx(pulse["time"], abs=2e-6)
    assert pulse["raw_time"] == pytest.approx(time, abs=0.002)


def events_of(result):
    return result.read_beam(result.beams[0]).events.table


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """A file with a dead channel and a sloping bandpass, and its result."""
    folder = tmp_path_factory.mktemp("raw")
    data = spectra() + np.linspace(100, 50, 32, dtype=np.float32)
    data[:, 5] = 0
    path = write(folder / "obs.fil", data, src_raj=53432.0, src_dej=-220052.0)
    return path, sps.search(path, folder / "out", **QUICK)


def test_the_command_needs_no_option_and_prints_its_plan(tmp_path, capsys):
    path = write(tmp_path / "no suffix", spectra())
    assert main([str(path), "-o", str(tmp_path / "out"), "--no-plots"]) == 0
    out, err = capsys.readouterr()
    result = sps.load(tmp_path / "out")
    assert_is_the_burst(result)
    n_trials = len(result.read_beam("no suffix").events.trials)
    assert f"{n_trials:,} trials, with boxcars" in err
    assert f"in {n_trials:,} trials" in out
    assert "warning" not in err


@pytest.mark.parametrize("kind", ["2 bits", "16 bits", "ascending", "psrfits"])
def test_other_formats_give_the_burst(tmp_path, kind):
    data, path = spectra(), tmp_path / "obs.fil"
    if kind == "2 bits":
        write(path, np.digitize(data, [-1, 0, 1]), nbits=2)
    elif kind == "16 bits":
        write(path, 1000 + 100 * data, nbits=16)
    elif kind == "ascending":
        write(path, data[:, ::-1], fch1=FREQUENCIES[-1], foff=8.0)
    else:
        write_psrfits(tmp_path / "obs.fits", (128 + 12 * data).reshape(-1, 500, 1, 32), frequencies=FREQUENCIES)
    assert_is_the_burst(sps.search(tmp_path, **QUICK))


def test_a_burst_across_the_seam_of_two_files_is_as_in_one(tmp_path):
    data = spectra()
    whole = sps.search(write(tmp_path / "whole.fil", data), **QUICK)
    write(tmp_path / "parts" / "obs_0001.fil", data[:3100])
    write(tmp_path / "parts" / "obs_0002.fil", data[3100:], after=3.1)
    joined = sps.search(tmp_path / "parts", **QUICK)
    assert joined.beams == ("obs",)
    assert len(joined.raw_files["obs"]) == 2
    assert np.array_equal(events_of(joined), events_of(whole))


def test_events_of_the_same_observation_win_unless_the_raw_search_is_asked_for(tmp_path):
    write(tmp_path / "obs.fil", spectra())
    (tmp_path / "obs.singlepulse").write_text("  10.00    6.00      1.000000       1000       2\n")
    assert len(events_of(sps.search(tmp_path, band=(1252, 1500)))) == 1
    with pytest.warns(sps.SpsWarning, match="passed over"):
        assert_is_the_burst(sps.search(sorted(tmp_path.iterdir()), search_raw=True, **QUICK))
    with pytest.raises(sps.SpsError, match="no raw data in"):
        sps.search(tmp_path / "obs.singlepulse", search_raw=True)


def test_a_tarball_without_events_does_not_hide_the_raw_data(tmp_path):
    write(tmp_path / "in" / "obs.fil", spectra())
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "log.md").write_text("windy\n")
    shutil.make_archive(tmp_path / "in" / "notes", "gztar", tmp_path / "notes")
    assert_is_the_burst(sps.search(tmp_path / "in", **QUICK))


def test_nothing_guesses_at_our_own_times_or_files(tmp_path):
    """The name, the flags and the decoy would each mislead a search of PRESTO's events."""
    path = write(tmp_path / "L123456_SAP0_BEAM20_rfifind.fil", spectra(snr=400))
    decoy = write(tmp_path / "decoy" / path.name, spectra(times=()))
    result = sps.search(path, raw=decoy, time_reference="bottom", mpi_block=512, **QUICK)
    assert_is_the_burst(result)
    assert result.raw_files == {"L123456_SAP0_BEAM20": (str(path),)}
    assert not result.warnings
    assert (result.read_beam(result.beams[0]).pulses["dm_flag"] == DmFlag.NONE).all()


def test_the_store_has_the_bandpass_and_the_mask_and_plot_draws_them(searched, tmp_path, monkeypatch):
    from sps.report.sheets import style

    shutil.copytree(searched[1].folder, tmp_path / "out")
    beam = sps.load(tmp_path / "out").read_beam("obs")
    assert beam.beam.from_raw
    assert np.array_equal(beam.channels["frequency"], FREQUENCIES)
    assert np.delete(beam.channels["level"], 5) == pytest.approx(np.delete(np.linspace(100, 50, 32), 5), abs=0.1)
    assert np.flatnonzero(beam.channels["masked"] > 0.5).tolist() == [5]
    assert np.flatnonzero(beam.masked["share"].min(axis=0) == 1).tolist() == [20, 21, 22, 23]
    assert (beam.masked["start"][0], beam.masked["stop"][-1]) == (0, 8)

    figures = []
    monkeypatch.setattr(style, "save_png", lambda figure, path: figures.append(figure))
    assert main(["plot", str(tmp_path / "out"), "--max-sheets", "0", "--jobs", "1"]) == 0
    (bandpass,) = (axes for axes in figures[0].axes if axes.get_label() == "bandpass")
    lines = {line.get_gid(): line for line in bandpass.lines}
    assert lines["masked channels"].get_ydata().tolist() == [FREQUENCIES[5]]
    assert lines["level"].get_xdata()[0] / lines["level"].get_xdata()[-1] == pytest.approx(2, abs=0.01)


def test_stored_events_are_sifted_again_without_a_new_search(searched, monkeypatch):
    monkeypatch.delattr(raw_search, "search_stretches")
    again = sps.search(searched[1].folder / "sps.h5", min_snr=8)
    assert_is_the_burst(again)
    assert len(again.read_beam("obs").channels) == 32


def test_our_own_events_are_scored_and_taught_by_the_model_for_raw_data(searched, tmp_path):
    models = Path(sps.__file__).parent / "classify" / "models"
    _, result = searched
    raw, other = (
        sps.search(result.folder / "sps.h5", model=models / name, jobs=1).pulses["score"].tolist()
        for name in ("raw.json", "auto.json")
    )
    assert result.pulses["score"].tolist() == raw != other
    beam = sps.load(result.folder).read_beam("obs")
    alone = sps.classify_pulses(beam.events, sps.measure_pulses(beam.events, beam.groups))
    assert alone["score"][alone["rejection"] == 0].tolist() == pytest.approx(raw, abs=1e-6)
    assert raw != pytest.approx(other, abs=1e-6)

    labels, taught = tmp_path / "labels.csv", tmp_path / "mine.json"
    labels.write_text("candidate,label\n1,source\n")
    flags = ["--labels", result.folder, labels, "--update", "--trees", "2", "-o", taught]
    assert main(["train", *map(str, flags)]) == 0
    assert len(load_model(taught).trees) == len(load_model(models / "raw.json").trees) + 2


def test_settings_reach_the_search(searched, tmp_path):
    path = searched[0]
    (tmp_path / "plan").write_text("# downsampling, first DM, step, trials\n1 0 4 50\n2 200 5 41\n")
    options = {"dm_plan": tmp_path / "plan", "dm_range": (190, 350), "max_width": 0.008, "search_snr": 7}
    events = sps.search(path, **options).read_beam("obs").events
    assert events.trials["dm"].tolist() == [192, 196, *range(200, 351, 5)]
    assert events.trials["sample_time"].tolist() == [0.001] * 2 + [0.002] * 31
    assert 7 <= events.table["snr"].min() < 12
    assert events.table["width"].max() == np.float32(0.008)

    coarse = sps.search(path, **QUICK, max_loss=0.3, ignore_channels="0:3").read_beam("obs")
    assert len(coarse.events.trials) < 0.6 * len(searched[1].read_beam("obs").events.trials)
    assert np.flatnonzero(coarse.channels["masked"] == 1).tolist() == [5, 28, 29, 30, 31]


def test_parts_of_the_band_can_be_turned_off(tmp_path):
    data = inject(noise(8, FREQUENCIES), TIME, DM, 0.004, 12, FREQUENCIES, spectrum=np.arange(32) >= 24)
    path = write(tmp_path / "obs.fil", data)
    best = [events_of(sps.search(path, band_parts=parts, **QUICK))["snr"].max() for parts in (True, False)]
    assert best == pytest.approx([24, 12], rel=0.25)


def test_a_mask_beside_the_file_is_used_unless_refused(tmp_path):
    path = write(tmp_path / "obs.fil", spectra())
    write_mask(tmp_path / "obs_rfifind.mask", 32, FREQUENCIES[-1], 1000, [[]] * 8, intervals=[2, 3, 4, 5, 6])
    with pytest.warns(sps.SpsWarning, match=r"6\d% of the data are missing or masked.*obs_rfifind.mask"):
        assert not len(sps.search(path, **QUICK).candidates)
    assert_is_the_burst(sps.search(path, mask="none", **QUICK))


@pytest.mark.parametrize(
    ("plan", "options", "cause"),
    [
        ("1 0 1\n", {}, "plan, line 1: a row"),
        ("1.5 0 1 10\n", {}, "plan, line 1: the downsampling should be a whole number"),
        ("", {}, "plan: the DM plan has no trials"),
        ("1 0 1 10\n", {"dm_range": (20, 30)}, "none of its trials"),
        ("1 0 1 10\n", {"time_range": (20, 30)}, "it lasts 8 s"),
    ],
)
def test_a_search_that_cannot_be_done_says_why(searched, tmp_path, plan, options, cause):
    (tmp_path / "plan").write_text(plan)
    with pytest.raises(sps.SpsError, match=cause):
        sps.search(searched[0], dm_plan=tmp_path / "plan", **options)


def test_a_plan_beyond_memory_is_refused_before_anything_is_written(searched, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_available", lambda: 50_000_000)
    with pytest.raises(sps.InputError, match=r"obs.fil: .* needs 0\.\d+ GB of memory, and there are 0.05 GB"):
        sps.search(searched[0], tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("n_files", "gigabytes", "expected"), [(1, 64, (1, 8)), (3, 64, (3, 3)), (20, 64, (8, 1)), (20, 0.25, (2, 4))]
)
def test_files_share_the_cores_as_far_as_memory_allows(searched, monkeypatch, n_files, gigabytes, expected):
    monkeypatch.setattr(cores, "memory_available", lambda: gigabytes * 1e9)
    monkeypatch.setattr(cores, "memory_needed", lambda plan: 0.09e9)
    inputs = raw_search.raw_inputs([searched[0]]) * n_files
    assert cores.share_cores(inputs, sps.Settings(jobs=8), is_local=True) == expected


def test_a_long_file_resumes_part_way(tmp_path, monkeypatch, caplog):
    data = noise(150, FREQUENCIES, 0.008)
    for time in (30, 65.5, 140):  # the second lies across the end of a stretch
        inject(data, time, DM, 0.016, SNR, FREQUENCIES, 0.008)
    path = write(tmp_path / "long.fil", data, tsamp=0.008)
    options = QUICK | {"raw_pulses": 1}
    whole = sps.search(path, **options)
    assert whole.candidates["n_pulses"].tolist() == [3]
    asked, search = [], raw_search.search_stretches

    def cut_short(data, plan, stretches, **keywords):
        asked.append(list(stretches))
        for stretch, findings in zip(stretches, search(data, plan, stretches, **keywords), strict=True):
            if len(asked) == 1 and stretch == 2:
                raise KeyboardInterrupt
            yield findings

    monkeypatch.setattr(raw_search, "search_stretches", cut_short)
    with pytest.raises(KeyboardInterrupt):
        sps.search(path, tmp_path / "out", **options)
    with caplog.at_level(logging.INFO, "sps"):
        resumed = sps.search(path, tmp_path / "out", **options | {"jobs": 2})
    assert "long: going on from 131 s" in caplog.text
    assert "times real time" in caplog.text
    assert np.array_equal(events_of(resumed), events_of(whole))
    assert not (tmp_path / "out" / ".sps-work").exists()

    part = events_of(sps.search(path, time_range=(135, 145), **options))
    assert np.array_equal(part, events_of(whole)[abs(events_of(whole)["time"] - 140) <= 5])
    assert asked == [[0, 1, 2], [2], [2]]


def test_pointings_of_many_beams_make_a_survey_that_is_not_searched_twice(tmp_path):
    for night in (0, 1):
        for beam in (0, 1):
            data = spectra(4, times=[2.0] * (night == beam == 1), seed=2 * night + beam)
            write(tmp_path / "in" / f"night{night}" / f"beam{beam}.fil", data, after=86400 * night)
    survey = sps.search(tmp_path / "in", tmp_path / "out", **QUICK | {"jobs": 2})
    assert {name: result.beams for name, result in survey.pointings.items()} == {
        "2017-09-04_060000": ("night0/beam0", "night0/beam1"),
        "2017-09-05_060000": ("night1/beam0", "night1/beam1"),
    }
    assert survey.candidates[["beam", "raw_check"]].tolist() == [("night1/beam1", "seen")]
    with ThreadPoolExecutor(2) as executor:
        assert sps.search(tmp_path / "in", executor=executor, **QUICK).candidates["snr"] == survey.candidates["snr"]

    write_mask(tmp_path / "in" / "night0" / "beam0_rfifind.mask", 32, FREQUENCIES[-1], 1000, [[1]] * 4)
    assert sps.search(tmp_path / "in", tmp_path / "out", **QUICK).n_reused == 1

    assert main(["export", str(tmp_path / "out" / "2017-09-05_060000"), "--to", "singlepulse"]) == 0
    exported = sps.search(tmp_path / "out" / "2017-09-05_060000" / "singlepulse", jobs=1)
    assert exported.candidates["beam"].tolist() == ["night1_beam1"]


def test_dask_workers_search_raw_data(searched):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        result = sps.search(searched[0], executor=client, **QUICK)
    assert np.array_equal(events_of(result), events_of(searched[1]))


def test_a_bad_file_costs_only_its_own_beam(tmp_path, capsys):
    write(tmp_path / "in" / "good.fil", spectra())
    write(tmp_path / "in" / "short.fil", spectra()[:10], src_raj=1.0, src_dej=1.0)
    (tmp_path / "in" / "junk.fil").write_text("junk")
    assert main([str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--no-plots", *QUICK_FLAGS]) == 3
    assert_is_the_burst(sps.load(tmp_path / "out"))
    errors = capsys.readouterr().err
    assert "junk.fil: neither" in errors
    assert "short.fil: a search needs 64 spectra" in errors
    with pytest.raises(sps.SpsError, match=r"junk\.fil: neither"):
        sps.search(tmp_path / "in" / "junk.fil")


def test_an_injection_is_seen_by_the_check_and_never_taken_from_an_earlier_run(tmp_path):
    for night in (0, 1):
        write(tmp_path / "in" / f"night{night}.fil", spectra(4, times=()), after=86400 * night)
    burst = inject(np.zeros((4000, 32), np.float32), 2.0, DM, WIDTH, SNR, FREQUENCIES)

    def add(first, values):
        rows = np.arange(first, first + len(values))
        values += burst.take(rows, axis=0, mode="clip")

    inputs, settings, out = raw_search.raw_inputs([tmp_path / "in"]), sps.Settings(**QUICK), tmp_path / "out"
    assert not len(search_found(inputs, out, settings).candidates)
    injected = search_found([replace(inputs[0], inject=add), inputs[1]], out, settings)
    assert injected.n_reused == 1
    assert_is_the_burst(injected.pointings["2017-09-04_060000"], time=2.0)
    assert main(["export", str(out / "2017-09-04_060000"), "--to", "your"]) == 2  # the file has no such burst
    assert not len(search_found(inputs, out, settings).candidates)


def test_exported_events_read_back_as_presto_reads_them(searched, tmp_path):
    path, result = searched
    assert main(["export", str(result.folder), "--to", "singlepulse", "--joined", "-o", str(tmp_path)]) == 0
    events = result.read_beam("obs").events
    bins = events.trials["sample_time"][events.trial]
    dm, snr, time, sample, downfact = np.loadtxt(tmp_path / "obs.singlepulse", unpack=True)
    assert dm == pytest.approx(events.table["dm"], abs=1e-6)
    assert snr == pytest.approx(events.table["snr"], abs=0.0051)
    assert (abs(time - events.table["time"]) <= bins / 2 + 1e-6).all()
    assert sample * bins == pytest.approx(time, abs=1e-6)
    assert downfact * bins == pytest.approx(events.table["width"], rel=1e-6)
    # PRESTO's C library takes the values by their order, from behind the "=" in column 40.
    lines = (tmp_path / "obs.inf").read_text().splitlines()[:20]
    assert {line[40] for line in lines} == {"="}
    values = [line[41:].strip() for line in lines]
    assert values[4:6] == ["05:34:32.0000", "-22:00:52.0000"]
    assert list(map(float, values[7:12])) == [START, 0, 8000, 0.001, 0]
    assert list(map(float, values[15:19])) == [1252, 256, 32, 8]

    again = sps.search(tmp_path, raw=path)
    assert_is_the_burst(again)
    assert events_of(again)["width"] == pytest.approx(events.table["width"], rel=1e-5)


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_frb_180417_is_found_alone(shared, name):
    result = sps.search(shared / "real" / "askap" / name, jobs=1)
    (burst,) = result.candidates
    assert len(result.pulses) == 1
    assert burst["peak_snr"] >= 14.5
    assert (burst["dm"], burst["time"]) == (pytest.approx(475, abs=2), pytest.approx(2.029, abs=0.003))
    assert burst["raw_check"] == "seen"


@pytest.mark.parametrize("name", ["1bit.fil", "2bit.fil", "4bit.fil", "4bit.sf", "8bit_1.fil"])
def test_real_data_give_only_the_crab_at_any_depth(shared, name):
    """Parkes was pointed at the Crab pulsar, of DM 56.77, and caught giant pulses of S/N about 8."""
    result = sps.search(shared / "real" / "readers" / f"parkes_{name}", jobs=1)
    assert (abs(result.candidates["dm"] - 56.77) < 3 * result.candidates["dm_error"]).all()
    assert (result.candidates["dm_error"] < 1).all()
