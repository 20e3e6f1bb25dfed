"""Which candidates come first, in a pointing and across a survey."""

from dataclasses import replace

import numpy as np
import pytest
from listed import row, search_rows

import sps
from sps.base.settings import DEFAULTS
from sps.base.tables import table_of, with_columns
from sps.io.results.store import update_store
from sps.jobs.survey_tables import update_survey
from sps.sift.sources.linking import SIGHTING, directions_of, recurring_dms
from sps.sift.sources.ranking import EVIDENCE, rank_candidates, weigh

TURNS = (0, 3, 4, 9, 15, 17, 22, 30, 31)


def pulsar(day=0, dm=80, snr=11, **where):
    return [row(day, 10 + 0.7 * turn, dm, snr, **where) for turn in TURNS]


def ranked(result):
    return [(round(dm), words) for dm, words in result.candidates[["dm", "evidence"]].tolist()]


def test_a_period_outweighs_any_spike_and_the_pulses_follow_their_candidates(tmp_path):
    rows = [*pulsar(), row(0, 50, 900, 5000), row(0, 60, 400, 20), *(row(0, t, 200, 20) for t in (70, 81.3, 99.9))]
    result = search_rows(tmp_path, rows)
    assert ranked(result) == [(80, "periodic; repeats"), (200, "repeats"), (900, "one pulse"), (400, "one pulse")]
    assert result.candidates["dm"][result.pulses["candidate"] - 1] == pytest.approx(result.pulses["dm"])


def test_the_papers_preset_goes_by_cumulative_snr(tmp_path):
    result = search_rows(tmp_path, [*pulsar(), row(0, 50, 900, 500)], preset="paper")
    assert ranked(result) == [(900, "one pulse"), (80, "periodic; repeats")]


def test_beams_speak_for_a_pulse_that_fades_and_against_one_that_skips_them(tmp_path):
    def seen(beam, time, dm, snr):
        return row(0, time, dm, snr, place=(100 + beam % 6 / 50, beam // 6 / 50), beam=beam)

    rows = [seen(beam, 100 + beam, 1000 + 50 * beam, 6) for beam in range(36)]
    rows += [seen(14, 10, 300, 30), seen(15, 10, 300, 14), seen(7, 20, 500, 60), seen(0, 30, 700, 90)]
    assert ranked(search_rows(tmp_path, [*rows, seen(35, 30, 700, 85)])) == [
        (300, "one pulse; fainter in nearby beams"),
        (500, "one pulse"),
        (700, "one pulse; but as bright in a distant beam"),
    ]


def test_the_raw_data_outweigh_snr_either_way_and_ids_can_stay(tmp_path):
    result = search_rows(tmp_path, [row(0, 10, 300, 900), row(0, 20, 500, 200), row(0, 30, 700, 12)])
    checked = replace(result, candidates=with_columns(result.candidates, raw_check=["absent", "", "seen"]))
    expected = [(700, "one pulse; seen in raw data"), (500, "one pulse"), (300, "one pulse; but absent from raw data")]
    assert ranked(rank_candidates(checked)) == expected
    assert ranked(rank_candidates(checked, renumber=False)) == expected[::-1]


def test_a_dm_that_recurs_across_the_sky_goes_last_but_a_pulsar_and_a_repeater_do_not(tmp_path):
    artefacts = [row(day, 5, 700 + day, 100 + day, place=(30 * day, -20)) for day in range(6)]
    repeater = [row(day, 5, 400, 12, place=(250, 40)) for day in range(6, 12)]
    others = [*pulsar(12, 702, place=(300, 10)), row(13, 5, 1200, 20, place=(330, 10))]
    survey = search_rows(tmp_path, artefacts + repeater + others)
    assert ranked(survey) == [
        (702, "periodic; repeats"),
        (400, "one pulse; in 6 pointings"),
        (1200, "one pulse"),
        *((dm, "one pulse; but DM recurs in 7 directions") for dm in range(705, 699, -1)),
    ]


def test_of_one_period_in_many_directions_only_the_brightest_may_be_a_pulsar(tmp_path):
    rows = [each for day in range(4) for each in pulsar(day, snr=20 - day, place=(40 * day, 0))]
    words = search_rows(tmp_path, rows).candidates["evidence"].tolist()
    assert words == ["periodic; repeats", *3 * ["repeats; but period recurs in 4 directions"]]


def test_a_later_check_in_raw_data_changes_a_surveys_words_but_not_its_ids(tmp_path):
    survey = search_rows(tmp_path, [row(0, 5, 300, 50), row(1, 5, 500, 20, place=(200, 0))])
    first = survey.pointings[str(survey.candidates["pointing"][0])]
    update_store(replace(first, candidates=with_columns(first.candidates, raw_check=["absent"])), first.folder)
    update_survey(survey.folder)
    assert ranked(sps.load(survey.folder)) == [(300, "one pulse; but absent from raw data"), (500, "one pulse")]


def test_a_marginal_period_among_many_tries_counts_for_less():
    evidence = table_of(EVIDENCE, 100, score=3, period_fap=[0.005, 1e-6, *98 * [1]], n_pulses=5)
    seen = table_of(SIGHTING, 100, dm=50, snr=40, period=[1.1, 2.3, *98 * [np.nan]])
    order, words = weigh(evidence, seen, DEFAULTS)
    assert words[order[:3]].tolist() == ["periodic; 5 pulses", "perhaps periodic; 5 pulses", "5 pulses"]


@pytest.mark.parametrize("n_sources", [30, 300, 3000])
def test_in_simulated_surveys_artefacts_are_marked_and_sources_are_not(n_sources):
    """The sources' DMs are like the Galaxy's, cut off at 30. An artefact has a tenth as many candidates, or 10."""
    marked_sources, marked_artefacts = [], []
    for seed in range(30):
        random = np.random.default_rng(seed)
        own = random.lognormal(np.log(150), 0.9, n_sources)
        own = own[own > 30]
        artefact = random.uniform(40, 2000)
        dm = np.append(own, artefact * random.normal(1, 0.005, max(n_sources // 10, 10)))
        marked = recurring_dms(dm, np.ones(len(dm), int), random.integers(n_sources * 3, size=len(dm))) > 0
        marked_sources += marked[: len(own)][abs(own / artefact - 1) > 0.04].tolist()
        marked_artefacts += marked[len(own) :].tolist()
    assert np.mean(marked_sources) < 0.005
    assert np.mean(marked_artefacts) > 0.6


def test_directions_join_across_ra_0_and_the_pole_and_need_a_position():
    seen = table_of(SIGHTING, 6, ra=[359.9, 0.1, 10, 190, 50, np.nan], dec=[0, 0, 89.8, 89.8, 0, np.nan], size=0.2)
    a, b, c, d, e, unknown = directions_of(seen).tolist()
    assert (a == b, c == d, len({a, c, e}), unknown) == (True, True, 3, -1)
    assert not recurring_dms(np.full(9, 500.0), np.ones(9, int), np.full(9, -1)).any()


def test_every_row_over_the_cut_is_a_candidate_however_many_resemble_it(tmp_path):
    rows = [row(0, 20 * n, 100 * 1.15**n, 10.05 + 0.05 * n) for n in range(25)]
    assert len(search_rows(tmp_path, rows).candidates) == 25
