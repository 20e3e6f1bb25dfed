"""What a search prints."""

import re
from dataclasses import replace

import numpy as np
import pytest
from synthetic import BAND, pulse

import sps
from sps.base.tables import with_columns
from sps.report.summary import summarise


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    events = np.concatenate([pulse(100, 30, 40), pulse(110, 30, 20), pulse(300, 50, 15)])
    return sps.search(events, tmp_path_factory.mktemp("out"), band=BAND, plots=False, classifier="none")


def under(summary, above, below):
    """The cells of the first two candidates under a heading of two lines, to which they are aligned on the right."""
    lines = summary.splitlines()
    row = next(place for place, line in enumerate(lines) if line.lstrip().startswith("#"))
    ends = [match.end() for match in re.finditer(re.escape(below), lines[row])]
    (end,) = [end for end in ends if lines[row - 1][:end].endswith(above)]
    return [line.ljust(end)[:end].rpartition("  ")[2] for line in lines[row + 1 : row + 3]]


def test_a_sum_is_called_one_and_the_last_line_names_the_page(result):
    summary = summarise(result)
    assert (under(summary, "peak", "S/N"), under(summary, "summed", "S/N")) == (["40.0", "15.0"], ["60.0", "15.0"])
    assert under(summary, "", "significance") == [f"{score:.1f}" for score in result.candidates["score"]]
    assert summary.splitlines()[-1].endswith(f"open {result.folder / 'index.html'}")
    assert (result.folder / "index.html").is_file()


def test_a_candidates_evidence_match_and_place_are_given_when_known(result):
    nan = np.nan
    known = with_columns(
        result.candidates,
        dm=[30, 900],
        evidence=["repeats", "one pulse\nin one beam"],
        gl=[184.557, nan],
        gb=[-5.784, nan],
        dm_galaxy=[130, 25],
        known_source=["B0531+21", ""],
        known_dm=[56.77, nan],
        known_period=[0.0333924, nan],
        known_separation=[0.05, nan],
        nearest_known=["", "B0525+21 (DM 50.9, 1.32 deg); J0540+32 (DM 62.0, 9 deg)"],
        beam_radius=[0.2, 1.5],
        fit_ra=[83.63308, nan],
        fit_dec=[22.0145, nan],
        fit_major=[0.02, nan],
        fit_minor=[0.005, nan],
    )
    summary = summarise(replace(result, candidates=known))
    assert under(summary, "", "excess") == ["", "+875"]
    assert summary.split("\n\n")[2].splitlines() == [
        "  1  repeats; catalogue: DM 56.77, P 0.0333924 s, 3.0' away",
        "     fitted at 05:34:31.9 +22:00:52.2 +- 1.2' by 18\"; l 184.6, b -5.8; Galaxy's DM up to 130",
        r"  2  one pulse\nin one beam; no match in a beam of radius 1.5 deg, nearest B0525+21 (DM 50.9, 1.32 deg)",
        "     Galaxy's DM up to 25",
    ]
