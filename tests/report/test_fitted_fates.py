"""What the reports say of the pulses of our own search, which are fitted in the raw data."""

import numpy as np
import pytest
from drawn import part
from rawfiles import LOW_BAND, inject, noise

import sps
from sps.base.tables import Kind
from sps.report.summary import summarise
from sps.sift.sources.false_rate import false_rate_of, least_lone_snr

SEARCH = {"dm_range": (0, 12), "coherent_dm": 10, "max_width": 0.03, "jobs": 1}


@pytest.fixture(scope="module")
def result():
    """A bright burst at 2 s, and a radar's chirp at 6 s."""
    data = inject(noise(12), 2, 10, 0.008, 60)
    for channel in range(64):
        data[6000 + 3 * channel :][:6, channel] += 2.5
    return sps.search(sps.Spectra(data, LOW_BAND, 1e-3), **SEARCH)


def first_of(result, kind):
    pulses = result.read_beam(result.beams[0]).pulses
    row = int(np.flatnonzero(pulses["kind"] == kind)[0])
    return row, float(pulses["dm"][row]), float(pulses["time"][row])


def answer_for(result, kind):
    _, dm, time = first_of(result, kind)
    return " ".join(sps.explain(result, dm, time, dm_error=0.01, time_error=0.001).split())


def test_explain_names_the_rival_and_what_would_keep_it(result):
    answer = answer_for(result, Kind.CHIRP)
    assert "chirp explains it" in answer
    assert "--classifier none" in answer


def test_explain_promises_no_remedy_for_a_wing(result):
    answer = answer_for(result, Kind.WING)
    assert "are masked. No setting would keep it" in answer


def test_the_sheet_has_the_kind_and_the_overview_counts_them(result):
    assert part(sps.plot(result, pulse=first_of(result, Kind.CHIRP)[0]), "Kind").get_text().startswith("chirp")
    assert part(sps.plot(result), "kinds").get_text().startswith("By their fits: 1 burst, ")


def test_the_summary_states_the_snr_that_a_lone_burst_needs(result):
    least = least_lone_snr(false_rate_of(result.store.summaries[0].beam), 1, result.settings)
    assert 6 < least < 8
    assert f"A lone burst needs S/N {least:.1f}, which noise gives in under 1%" in summarise(result)


def test_injected_bursts_under_snr_10_count_as_found(tmp_path):
    spectra = sps.Spectra(noise(30), LOW_BAND, 1e-3)
    bursts = sps.inject(spectra, tmp_path, count=8, snr=9, dm=10, width=0.008, band_share=1, plots=False, **SEARCH)
    assert bursts["found"].sum() >= 6
    assert bursts["found_snr"][bursts["found"]].min() < 10
    assert len((tmp_path / "injections.csv").read_text().splitlines()) == 9
