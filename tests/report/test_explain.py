"""`sps explain`: what it says is true, and its advice works."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from rawfiles import inject, noise, write_low_band
from surveys import write_survey
from synthetic import DMS, carrier_blip, pulse, scene

import sps
from sps.base.tables import PULSE, Rejection, table_of
from sps.classify import filters
from sps.classify.features import shape_names
from sps.classify.filters import apply_cuts, apply_filters
from sps.cli import main
from sps.group.pulse_table import Measured
from sps.physics import NEAR_DM_ZERO
from sps.report.explain.remedies import command
from sps.simulate import LOTAAS, simulate_cutout

pytestmark = pytest.mark.slow

OPTIONS = {"band": (119.43, 151.06), "jobs": 1, "plots": False}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def explain(capsys):
    def run(folder, dm, *flags):
        capsys.readouterr()
        assert main(["explain", str(folder), "--dm", str(dm), *map(str, flags)]) == 0
        return capsys.readouterr().out

    return run


def flowing(text):
    return " ".join(text.split())


def follow(text):
    """Run the search that an answer advises."""
    (line,) = re.findall(r"^  sps (search .*)$", text, re.MULTILINE)
    words = shlex.split(line)
    assert main([*words, "--jobs", "1"]) == 0
    return sps.load(words[words.index("-o") + 1])


def is_in_a_candidate(result, beam, lost):
    rows = result.pulses[(result.pulses["beam"] == beam) & (result.pulses["time"] == lost["time"])]
    return bool(rows["candidate"][rows["dm"] == lost["dm"]].any())


def brightest(result, reason):
    """The beam, id and row of the brightest pulse that met this fate, of those in no candidate."""
    found = []
    for summary in result.store.summaries:
        pulses = result.read_beam(summary.beam.name).pulses
        ids = summary.first_pulse + np.arange(len(pulses))
        chosen = (pulses["rejection"] == reason) & ~np.isin(ids, result.pulses["id"][result.pulses["candidate"] > 0])
        found += [(summary.beam.name, ids[row], pulses[row]) for row in np.flatnonzero(chosen)]
    return max(found, key=lambda each: each[2]["snr"])


def check_advice(explain, folder, reason):
    beam, number, lost = brightest(sps.load(folder), reason)
    text = explain(folder, lost["dm"], "--time", lost["time"], "--beam", beam, "--dm-error", 0, "--time-error", 0)
    assert re.search(rf"^ +{number} .* {lost['time']:.3f} ", text, re.MULTILINE)
    assert (f"rejected: {reason.label}" if reason else "accepted, but in no candidate") in text
    assert f"To keep pulse {number}," in text
    assert is_in_a_candidate(follow(text), beam, lost)
    return flowing(text), lost


def tent():
    """Peaked, but much too bright far from its peak."""
    events = pulse(100, 30, 200)
    events = events[abs(events["dm"] - 30) < 8]
    events["snr"], events["width"] = 14 - abs(events["dm"] - 30), 0.01
    return events


@pytest.mark.parametrize(
    ("reason", "signal", "options", "measure"),
    [
        (Rejection.ACCEPTED, pulse(100, 30, 9), {}, "alone at its DM with S/N 9, and --single-snr is 10"),
        (Rejection.FEW_EVENTS, pulse(100, 30, 7.4, dms=DMS[2999:3002]), {}, "3 events, and --min-events is 5"),
        (Rejection.LOW_SNR, pulse(100, 30, 12), {"min_snr": 13}, "S/N is 12, and --min-snr is 13"),
        (Rejection.LOW_SNR, pulse(100, 30, 12), {"min_snr": 13, "preset": "paper"}, "--min-snr is 13"),
        (Rejection.LOW_DM, pulse(100, 1.5, 20), {}, "DM is 1.5, and --min-dm is 2"),
        (Rejection.UNDISPERSED, pulse(100, 1, 20, 0.075), {"classifier": "filters", "min_dm": 0.1}, "told from DM 0"),
        (Rejection.FLAT_SNR, tent(), {"classifier": "filters"}, "the limit is 75%"),
        (Rejection.MODEL, carrier_blip(100, 12, 130, dms=DMS[500:2000]), {}, "the model's threshold (--min-score) is"),
    ],
)
def test_the_reason_has_its_numbers_and_the_advice_keeps_the_pulse(explain, reason, signal, options, measure):
    sps.search(scene(signal), "out", **OPTIONS | options)
    assert measure in check_advice(explain, "out", reason)[0]


def test_the_advice_keeps_what_the_rules_of_shape_reject(explain):
    wanted = {Rejection.OFF_PEAK: "the limit is", Rejection.NARROW_BAND: "track", Rejection.DUPLICATE: "wing of"}
    for seed in range(20):
        cutout = simulate_cutout(LOTAAS, np.random.default_rng(seed), focus="deep")
        result = sps.search(cutout.events, f"out{seed}", classifier="filters", **OPTIONS | {"band": LOTAAS.band})
        for reason in set(wanted) & set(result.removed):
            assert wanted.pop(reason) in check_advice(explain, f"out{seed}", reason)[0]
        if not wanted:
            return
    pytest.fail(f"no simulation had {list(wanted)}")


@pytest.mark.parametrize(
    ("reason", "feature", "limit", "others"),
    [
        (Rejection.UNDISPERSED, "at_zero", filters.AT_ZERO, {}),
        (Rejection.OFF_PEAK, "top_near", filters.TOP_NEAR, {}),
        (Rejection.OFF_PEAK, "wing_peak", filters.WING_PEAK, {}),
        (Rejection.FLAT_SNR, "level_max_8", filters.STILL_BRIGHT, {"excess_8": 9, "reach_ratio": 9}),
        (Rejection.NARROW_BAND, "track_fill_max", filters.TRACK_FILL, {}),
        (Rejection.NARROW_BAND, "over_tracks", filters.OVER_TRACKS, {"track_fill_max": 1}),
        (Rejection.NARROW_BAND, "tracks_share", filters.TRACKS_SHARE, {"track_fill_max": 1, "over_tracks": 9}),
        (Rejection.NARROW_BAND, "in_line", filters.IN_LINE, {"in_line_excess": 9}),
    ],
)
def test_the_limits_that_are_quoted_are_those_of_the_filters(reason, feature, limit, others):
    shape = np.zeros(2, [(name, "f4") for name in shape_names()])
    for name, values in (others | {feature: [0.99 * limit, 1.01 * limit]}).items():
        shape[name] = values
    assert set(apply_filters(table_of(PULSE, 2, dm=30, dm_unit=1), shape)) == {Rejection.ACCEPTED, reason}


def test_the_limits_that_are_quoted_are_those_of_the_cuts():
    fewest, lowest = filters.FEWEST_EVENTS, filters.LOWEST_DM
    pulses = table_of(PULSE, 3, snr=7, snr_low=5, n_events=[fewest, fewest - 1, fewest], dm=[lowest, 9, 0.99 * lowest])
    assert apply_cuts(Measured.of(pulses), sps.Settings()).tolist() == [
        Rejection.ACCEPTED,
        Rejection.FEW_EVENTS,
        Rejection.LOW_DM,
    ]
    near_zero = table_of(PULSE, 2, dm=NEAR_DM_ZERO * np.array([0.99, 1.01]), dm_unit=1)
    shape = np.zeros(2, [(name, "f4") for name in shape_names()])
    assert apply_filters(near_zero, shape).tolist() == [Rejection.UNDISPERSED, Rejection.ACCEPTED]


def test_a_pulse_in_all_beams_is_kept_by_the_lowest_limit_that_does(explain):
    beams = {f"b{number}": pulse(100, 30, 20 - number / 10) for number in range(8)}
    sps.search(beams, "out", **OPTIONS)
    text, lost = check_advice(explain, "out", Rejection.MANY_BEAMS)
    assert "Of 7 other beams, 7 saw it at over 50% of its S/N, and --max-beams is 4." in text
    assert "with --max-beams 7." in text
    assert not is_in_a_candidate(sps.search(beams, max_beams=6, **OPTIONS), "b0", lost)


def test_a_stored_pulse_that_a_range_left_out_is_kept_without_it(explain):
    sps.search(scene(pulse(100, 30, 20)), "out", **OPTIONS)
    assert main(["out/sps.h5", "-no_search", "-o", "cut", "--time-range", "0", "50", "--no-plots", "--jobs", "1"]) == 0
    text, _ = check_advice(explain, "cut", Rejection.OUT_OF_RANGE)
    assert "Its time is 100, and --time-range is 0 to 50. It would be in a candidate without --time-range." in text


def test_a_real_pulse_that_the_program_of_2018_rejected_is_kept_by_a_new_search(explain, shared):
    old = shutil.copy(shared / "real" / "mwa" / "SinglePulses.hdf5", ".")
    assert main([old, "-no_search", "-o", "out", "-F_range", "169.605", "200.315", "-no_plot", "--jobs", "1"]) == 0
    assert "A new search with the same settings" in check_advice(explain, "out", Rejection.FILTERED_2018)[0]


def test_rows_of_a_clustered_list(explain):
    rows = [(beam, 100, 500, 30 - beam, 0.004) for beam in range(8)] + [(1, 200, 40, 25, 0.1), (2, 300, 700, 8, 0.004)]
    Path("rows.csv").write_text(
        "beam,time,dm,snr,width (s)\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    )
    sps.search("rows.csv", "out", **OPTIONS | {"band": (1200, 1500)})
    for reason in (Rejection.MANY_BEAMS, Rejection.UNDISPERSED, Rejection.ACCEPTED):
        check_advice(explain, "out", reason)


def test_a_store_of_the_first_format_under_another_name(explain):
    shutil.copy(ROOT / "tests/fixtures/format1/result.h5", ".")
    text, _ = check_advice(explain, "result.h5", Rejection.LOW_SNR)
    assert "Its S/N is 6.8, and --min-snr is 7." in text
    assert "sps plot" not in text  # which needs an sps.h5
    assert "2 pulses in candidate 1" in explain(ROOT / "tests/fixtures/format1/survey", 30)


def test_a_survey_answers_with_its_own_numbers(explain):
    survey = sps.search(write_survey(Path("in")), "out", min_snr=16, **OPTIONS | {"band": None})
    text = explain("out", 30, "--time", 100)
    for row in survey.pulses:
        assert re.search(rf"in candidate {row['candidate']}\n.*\n +{row['id']} +{row['pointing']} ", text)
    assert "3 pulses, with" in text
    assert "sps search out/L100001/sps.h5 -o out-2 --min-snr 14.9" in text
    assert follow(text).candidates["peak_snr"].tolist() == [15]


def test_events_that_a_pulse_at_another_dm_took(explain):
    sps.search(pulse(100, 30, 60), "out", **OPTIONS)
    text = explain("out", 33, "--time", 99.8)
    assert "belong to pulses that peak elsewhere" in text
    assert "1 pulse in candidate 1" in text
    assert "There is no event" in explain("out", 33, "--time", 97)


def test_with_no_event_it_says_what_was_searched_and_left_out(explain):
    sps.search(scene(pulse(100, 50, 20)), "out", dm_range=(10, 40), **OPTIONS)
    text = flowing(explain("out", 50))
    assert "trials from DM 10 to 40" in text
    assert "none fainter than S/N 5.0" in text
    assert "--dm-range 10 40 left out everything there" in text
    assert "again without --dm-range." in text
    sps.search(pulse(100, 50, 20), "empty", min_event_snr=99, **OPTIONS)
    assert "again without --min-event-snr." in flowing(explain("empty", 50, "--time", 100))


def test_a_dm_that_our_own_search_did_not_reach_is_found_by_its_advice(explain):
    data = inject(noise(5), 1, 12, 0.01, 30)
    data[:, :8] = 0
    write_low_band(Path("x.fil"), data)
    sps.search("x.fil", "out", dm_range=(7, 8), max_width=0.05, **OPTIONS | {"band": None})
    text = explain("out", 12, "--time", 1)
    assert "DM 12 was not searched" in text
    assert re.search(r"s, \d+% of the data were masked", text)
    assert follow(text).candidates["dm"].tolist() == pytest.approx([12], abs=0.1)
    assert "lies outside the data" in explain("out", 7.5, "--time", 60000.5)


@pytest.mark.parametrize(
    ("plan", "dm", "why"),
    [
        ("1 5 0.1 20\n1 16 0.1 20\n", 12, "the DM plan has no trial between 6.9 and 16"),
        ("1 5 0.1 68\n1 16 0.1 20\n", 12, "the DM plan has no trial between 11.7 and 16"),  # its wing is found
        ("1 5 0.1 68\n", 12, "the last trial is at DM 11.7"),
        ("1 12.3 0.1 30\n", 12, "the first trial is at DM 12.3"),
    ],
)
def test_a_dm_that_the_plan_leaves_out_is_said_to_be_so_even_beside_pulses(explain, capsys, plan, dm, why):
    write_low_band(Path("x.fil"), inject(noise(5), 1, dm, 0.01, 30))
    Path("plan.txt").write_text(plan)
    assert (
        main(["x.fil", "-o", "out", "--dm-plan", "plan.txt", "--max-width", "0.05", "--no-plots", "--jobs", "1"]) == 0
    )
    assert ("Not searched: DM" in capsys.readouterr().out) == ("between" in why)
    assert "not searched" not in explain("out", float(plan.split()[1]) + 1)
    text = explain("out", dm)
    assert f"DM 12 was not searched: {why}." in flowing(text)
    assert follow(text.partition("To see the brightest")[0]).candidates["dm"].tolist() == pytest.approx([dm], abs=0.1)


@pytest.mark.parametrize("name", ["it's $(a) `b` *", "-dash", "line\nbreak\x1b[0m é"])
def test_a_shell_reads_any_path_back_as_it_was(name):
    line = command(Path(name))
    assert line.isprintable()
    echoed = subprocess.run(["bash", "-c", f'sps() {{ printf %s "$@"; }}; {line}'], capture_output=True, check=True)
    assert Path(echoed.stdout.decode()) == Path(name)
    assert not echoed.stdout.startswith(b"-")


def test_advice_works_in_a_folder_with_an_awkward_name_and_whose_catalogue_has_gone(explain):
    Path("known.csv").write_text("name,dm,period\nB1,77,1.5\n")
    sps.search(pulse(100, 30, 9), "it's [1]*", catalogue="known.csv", **OPTIONS)
    Path("known.csv").unlink()
    check_advice(explain, "it's [1]*", Rejection.ACCEPTED)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--dm nan", "--dm nan"), ("--dm 3 --dm-error -1", "--dm-error -1"), ("--dm 3 --beam z", "no beam named 'z'")],
)
def test_a_bad_query_is_one_line(flags, cause, capsys):
    assert main(["explain", str(ROOT / "tests/fixtures/format1/result.h5"), *flags.split()]) == 2
    assert cause in capsys.readouterr().err
