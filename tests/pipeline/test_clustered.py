"""Already-clustered rows, from their files to candidates."""

import numpy as np
import pytest
from event_files import write

import sps
from sps.base.tables import Rejection
from sps.cli import main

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
def test_meertrap_gives_b1641_once_in_beam_177_with_its_period(shared):
    real = shared / "real"
    result = sps.search(
        real / "meertrap" / "test_clusterer_candidates.spccl.log", catalogue=real / "catalogue" / "psr_catalog.txt"
    )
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
