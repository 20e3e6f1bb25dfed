"""Already-clustered rows, from their files to candidates."""

from collections import Counter

import numpy as np
import pytest
from event_files import write

import sps
from benchmarks.list_rules import score
from benchmarks.simulated_lists import SCENES
from sps.base.tables import Rejection
from sps.cli import main

pytestmark = pytest.mark.slow

without_band = pytest.mark.filterwarnings("ignore:.*no band is known:sps.SpsWarning")

BAND = (1200, 1500)
SWEEP = 1.037e-3


def search(tmp_path, rows, n_beams=13, placed=False, **options):
    """Rows are beam, aligned time, DM, S/N and width in ms. Every beam also gets one row of noise."""
    rows = [*rows, *((beam, 900 + beam, 700 + 40 * beam, 6.0, 1) for beam in range(n_beams))]
    text = "beam,time,dm,snr,width_ms" + ",ra,dec" * placed + "\n"
    for beam, aligned, dm, snr, width in rows:
        place = f",{100 + beam % 8 / 50},{beam // 8 / 50}" * placed
        text += f"{beam},{aligned - SWEEP / 2 * dm:.6f},{dm},{snr},{width}{place}\n"
    return sps.search(write(tmp_path, {"list.csv": text}) / "list.csv", **{"band": BAND, "plots": False} | options)


def candidates_of(result):
    return [(beam, round(dm), n) for beam, dm, n in result.candidates[["beam", "dm", "n_pulses"]].tolist()]


@without_band
@pytest.mark.parametrize("options", [{}, {"band": None}, {"placed": True}, {"preset": "paper"}])
def test_a_burst_its_pieces_and_its_neighbours_make_one_candidate(tmp_path, options):
    rows = [(3, 50, 400, 30, 4), (3, 50.002, 400, 11, 64), (3, 50.004, 380, 12, 16), (4, 50, 400, 14, 4)]
    result = search(tmp_path, rows, **options)
    assert candidates_of(result) == [("3", 400, 1)]
    assert (result.candidates["n_beams"][0], result.pulses["n_events"].tolist()) == (2, [3, 1])


@pytest.mark.parametrize("placed", [False, True])
def test_a_signal_as_bright_in_every_beam_is_rejected(tmp_path, placed):
    result = search(tmp_path, [(beam, 50, 400, 20 + beam % 3, 4) for beam in range(24)], 24, placed)
    assert (candidates_of(result), result.removed[Rejection.MANY_BEAMS]) == ([], 24)


def test_beams_that_disagree_on_the_dm_saw_interference(tmp_path):
    storm = [(beam, 50 + 0.02 * beam, 150 + 25 * beam, 11, 8) for beam in range(13)]
    assert candidates_of(search(tmp_path, storm)) == []
    assert candidates_of(search(tmp_path, [*storm, (2, 50.1, 2500, 11, 2), (5, 50.1, 300, 40, 2)])) == [
        ("5", 300, 1),
        ("2", 2500, 1),
    ]


def test_steady_noise_in_every_beam_does_not_veto_a_burst(tmp_path):
    random = np.random.default_rng(1)
    noise = zip(random.integers(13, size=600), random.uniform(0, 100, 600), random.uniform(300, 3000, 600), strict=True)
    bursts = [(3, 5 + 9 * turn, 1000, 11, 2) for turn in range(10)]
    result = search(tmp_path, [*((*row, 6.2, 2) for row in noise), *bursts], 0)
    assert candidates_of(result) == [("3", 1000, 10)]


def test_a_pulsar_that_fills_the_side_lobes_is_one_candidate_with_its_period(tmp_path):
    random = np.random.default_rng(2)
    rows = [(27, 10, 300, 90, 4), *((beam, 10, 300, random.uniform(15, 35), 4) for beam in range(64) if beam != 27)]
    for turn in (3, 4, 9, 15, 17, 22, 30, 31):  # a busy searcher reports each pulse from only some beams
        rows += [
            (beam, 10 + 0.7 * turn, 300, random.uniform(15, 25), 4) for beam in random.choice(27, 12, replace=False)
        ]
    result = search(tmp_path, rows, 64, placed=True)
    assert candidates_of(result) == [("27", 300, 9)]
    assert result.candidates["period"][0] == pytest.approx(0.7, rel=1e-4)


def test_two_sources_far_apart_at_one_dm_stay_two(tmp_path):
    assert candidates_of(search(tmp_path, [(0, 10, 300, 30, 4), (63, 70, 300, 20, 4)], 64, placed=True)) == [
        ("0", 300, 1),
        ("63", 300, 1),
    ]


def pulses_of_no_period(seed, beam=0, count=60):
    random = np.random.default_rng(seed)
    return [(beam, time, 56.6, 11 + random.exponential(8), 0.1) for time in random.uniform(0, 280, count)]


@without_band
@pytest.mark.parametrize(("beam", "placed"), [(0, False), (1, False), (1, True)])
def test_a_wide_periodic_artefact_lends_a_source_neither_pulses_nor_a_period(tmp_path, beam, placed):
    dms = np.random.default_rng(0).uniform(5, 80, 200).round(1)
    artefact = [(beam, 0.9 + 1.024 * batch + SWEEP / 2 * dm, dm, 10.5, 82) for batch, dm in enumerate(dms)]
    found = search(tmp_path, [*pulses_of_no_period(1), *artefact], 2, placed, band=None).candidates
    (source,) = found[found["width"] < 0.001]
    assert source["id"] == 1
    assert (source["n_pulses"], source["n_beams"], np.isnan(source["period"])) == (60, 1, True)


def test_one_coincidence_brings_in_one_row_and_not_its_whole_beam(tmp_path):
    own = pulses_of_no_period(1)
    periodic = [(1, own[0][1] + 1.024 * turn, 56.6, 10.5, 0.1) for turn in range(40)]
    result = search(tmp_path, own + periodic, 2)
    found = result.candidates
    assert sorted(candidates_of(result)) == [("0", 57, 60), ("1", 57, 39)]
    assert np.isnan(found["period"][found["beam"] == "0"]).all()


@pytest.mark.parametrize("beam", [0, 5])
def test_wings_that_are_brighter_than_smearing_predicts_make_no_candidate(tmp_path, beam):
    wings = [(beam, 50.002, 64.4, 10.5, 2), (beam, 49.998, 49.6, 10.5, 0.8)]
    result = search(tmp_path, [(0, 50, 56.7, 40, 0.08), *wings, *pulses_of_no_period(1)])
    assert candidates_of(result) == [("0", 57, 61)]


def batch_edges(seed, period=1.024):
    """Steps at the edges of a search's batches, which boxcars of three widths find in three beams."""
    random = np.random.default_rng(seed)
    rows = []
    for beam, (dm, width) in enumerate([(6, 5), (25, 20), (90, 82)]):
        for batch in random.choice(200, 40, replace=False):
            row_dm = dm * random.uniform(0.7, 1.1)
            start = 0.3 * beam + period * batch
            rows.append((beam, 1 + start + SWEEP / 2 * row_dm, row_dm, 10.1 + random.exponential(0.7), width))
    return rows


@without_band
def test_undispersed_interference_of_one_period_is_one_candidate(tmp_path):
    result = search(tmp_path, batch_edges(0), 0, band=None)
    (found,) = result.candidates
    assert found[["id", "n_pulses", "n_beams", "peak_snr"]].tolist() == (1, 120, 3, result.pulses["snr"].max())
    assert found[["period", "snr"]].tolist() == pytest.approx((1.024, result.pulses["snr"].sum()), rel=1e-4)
    assert (result.pulses["candidate"] == 1).all()


@without_band
@pytest.mark.parametrize(
    "source",
    [
        pytest.param([(3, 1.6 + 1.03 * turn, 26, 11, 40) for turn in range(0, 200, 7)], id="a nearby period"),
        pytest.param([(3, 1.6 + 1.024 * turn, 300, 11, 4) for turn in range(0, 200, 7)], id="a dispersed pulsar"),
        pytest.param([(3, 1 + 1.024 * 300, 26, 11, 40)], id="a wide burst on the same phase"),
        pytest.param([(1, 300.2, 25, 30, 20)], id="a burst among the interference's rows"),
    ],
)
def test_periodic_interference_takes_no_source(tmp_path, source):
    beam, _, _, snr, _ = source[0]
    found = search(tmp_path, [*batch_edges(0), (2, 1.6 + 1.024 * 250, 90, 50, 82), *source], 0, band=None).candidates
    assert sorted(found[["beam", "peak_snr"]].tolist()) == sorted([("2", 50), (str(beam), snr)])


def test_a_burst_in_the_side_lobes_of_a_brighter_one_at_its_dm_stays_apart(tmp_path):
    bright = [(beam, 10, 300, 400 if beam == 0 else 12, 4) for beam in range(0, 64, 2)]
    result = search(tmp_path, [*bright, (61, 70, 303, 20, 4)], 64, placed=True)
    assert candidates_of(result) == [("0", 300, 1), ("61", 303, 1)]


def test_simulated_lists_give_nearly_all_their_sources():
    counts = sum((score(SCENES[name](seed)) for name in ("Heimdall", "packed") for seed in range(4)), Counter())
    kinds = ("faint", "burst", "repeating")
    n_due = sum(counts[f"{kind} due"] for kind in kinds)
    assert n_due > 30
    assert sum(counts[kind] for kind in kinds) >= 0.85 * n_due


def test_of_many_chance_groups_only_a_few_are_timed_and_a_faint_pulsar_is_among_them(tmp_path):
    random = np.random.default_rng(4)
    times, dms = random.uniform(0, 100, 800), np.exp(random.uniform(np.log(100), np.log(3000), 800))
    noise = [(0, time, dm, 7 + 13 * (row < 60), 1) for row, (time, dm) in enumerate(zip(times, dms, strict=True))]
    found = search(tmp_path, [*noise, *((0, 0.7 * turn, 50, 8, 1) for turn in range(0, 140, 3))], 0).candidates
    assert (found["n_pulses"] >= 4).sum() > 25
    assert np.isfinite(found["period_fap"]).sum() <= 22
    assert found[["dm", "period"]][0].tolist() == pytest.approx((50, 2.1))


def test_two_bursts_half_a_second_apart_stay_two(tmp_path):
    assert len(search(tmp_path, [(0, 50, 300, 20, 2), (7, 50.5, 500, 18, 2)]).candidates) == 2


def test_a_bright_pulsar_seldom_takes_a_burst_for_its_wing(tmp_path):
    random = np.random.default_rng(3)
    pulsar = [(0, 0.5 * turn, 300, random.uniform(12, 30), 4) for turn in range(400)]
    bursts = [(1 + n % 12, random.uniform(0, 200), 450 * 1.025**n, 15, 4) for n in range(40)]
    pulses = search(tmp_path, pulsar + bursts).pulses
    assert ((pulses["dm"] > 400) & (pulses["candidate"] > 0)).sum() >= 36


@pytest.mark.parametrize(("name", "dms", "times"), [("lband", (30, 1950), (2.5, 53)), ("lotaas", (5, 540), (5, 125))])
def test_transientx_output_gives_its_bursts(shared, name, dms, times):
    """Thirty were injected, evenly in time and in log DM. TransientX reported 28 of one set, all of the other."""
    with pytest.warns(sps.SpsWarning, match="--band"):
        result = sps.search(shared / "cases" / "transientx" / f"{name}_60000.2500000000_cfbf00007.cands", jobs=1)
    pulses = result.pulses
    slots = abs((pulses["mjd"][:, None] - 60000.25) * 86400 - np.linspace(*times, 30))
    trials = abs(pulses["dm"][:, None] - np.geomspace(*dms, 30))
    assert (slots.min(axis=1) < 0.35).all()
    natural_units = pulses["width"] / result.store.summaries[0].sweep
    assert (trials.min(axis=1) < 1.5 * natural_units).all()
    assert len(set(slots.argmin(axis=1))) == len(pulses) == {"lband": 28, "lotaas": 30}[name]
    assert pulses["candidate"][pulses["snr"] > result.settings.single_snr + 1].all()


def test_transientx_output_with_interference_in_one_subband_gives_its_burst(shared):
    found = sps.search(shared / "cases" / "transientx" / "equal_edges.cands", band=(1200, 1600)).candidates
    (burst,) = found[found["peak_snr"] > 20]
    assert burst["dm"] == pytest.approx(100, abs=2 * burst["dm_error"])


@without_band
def test_only_a_known_band_can_show_that_a_row_is_undispersed(tmp_path):
    rows = [(1, 10, 26, 30, 40)]
    assert candidates_of(search(tmp_path, rows)) == []
    assert (
        candidates_of(search(tmp_path, rows, band=(120, 150)))
        == candidates_of(search(tmp_path, rows, band=None))
        == [("1", 26, 1)]
    )


def test_the_summary_says_what_was_skipped(tmp_path, capsys):
    write(tmp_path, {"list.csv": "dm,snr,time,width (s)\n400,30,5,0.004\n"})
    assert main([str(tmp_path / "list.csv"), "-o", str(tmp_path / "out"), "--no-plots"]) == 0
    shown = capsys.readouterr()
    assert "already clustered" in shown.out
    assert "--band" in shown.err


@without_band
@pytest.mark.filterwarnings("ignore:.*copies of rows:sps.SpsWarning")
@pytest.mark.parametrize("band", [None, (1231.5, 1516.5)])
@pytest.mark.parametrize(
    ("name", "beam", "dm", "time"), [("010724", "6", 366.5, 1726.69), ("110220", "3", 945.1, 209.09)]
)
def test_the_parkes_bursts_come_first(shared, band, name, beam, dm, time):
    candidates = sps.search(shared / "real" / "parkes-heimdall" / f"FRB{name}.tgz", band=band).candidates
    assert len(candidates) <= 3
    assert candidates[["beam", "dm", "time"]][0].tolist() == (
        beam,
        pytest.approx(dm, abs=0.1),
        pytest.approx(time, abs=0.01),
    )


@pytest.mark.filterwarnings("ignore:.*with no position:sps.SpsWarning")
def test_meertrap_gives_its_pulsars_first_and_b1641_once_in_beam_177(shared):
    real = shared / "real"
    result = sps.search(real / "meertrap", catalogue=real / "catalogue" / "psr_catalog.txt")
    timed = {"B1556-44", "B1641-45", "J1754-3510", "J1756-2225", "J1820-0509", "J1845-0743"}
    assert timed <= set(result.candidates["known_source"][:10])
    (pulsar,) = result.candidates[result.candidates["known_source"] == "B1641-45"]
    assert (pulsar["beam"], pulsar["n_beams"]) == ("177", 223)
    assert pulsar["period"] == pytest.approx(0.4551, abs=1e-4)
    same_time = abs(result.candidates["mjd"] - pulsar["mjd"]) < 100 / 86400
    assert result.candidates["id"][same_time].tolist() == [pulsar["id"]]


@without_band
def test_palfa_as_csv_gives_the_same_result(shared):
    table, text = (sps.search(shared / "real" / "palfa" / name) for name in ("palfa.csv", "palfa.singlepulse"))
    assert len(text.candidates)
    assert (table.candidates.tobytes(), table.pulses.tobytes()) == (text.candidates.tobytes(), text.pulses.tobytes())


def test_a_dm_range_narrower_than_the_pulse_still_reports_it(shared):
    result = sps.search(shared / "real" / "askap" / "events.tgz", dm_range=(471, 478))
    assert result.candidates["dm"].tolist() == pytest.approx([475], abs=3)
