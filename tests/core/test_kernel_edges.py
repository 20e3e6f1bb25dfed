"""Extreme but admissible numbers, through every kernel of a search. `make sanitize` gives these tests their teeth."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sps
from sps.group import prepare as align


def numbers(low, high, *usual):
    return st.sampled_from([low, high, *usual]) | st.floats(low, high)


events = st.lists(
    st.tuples(
        numbers(-9.9e8, 9.9e8, 0, 1, 1.001),
        numbers(-9.9e5, 9.9e5, 0, 10, 10.01, 10.02, 1e-300),
        numbers(-5, 1e30, 5, 7, 20),
        numbers(1e-30, 9.9e8, 0.001, 0.01),
    ),
    max_size=30,
)


@pytest.mark.filterwarnings("ignore::sps.SpsWarning")
@settings(max_examples=150)
@given(events, st.sampled_from([None, (1, 1e6), (120, 150), (1400, 1400.001)]), st.sampled_from(["auto", "paper"]))
def test_any_finite_events_give_a_result_or_a_clear_error(rows, band, preset):
    # Close and distant DMs together fill the largest grid that is allowed, which takes a second at its true size.
    with patch.object(align, "_MAX_TRIALS", 20_000):
        search_or_refuse(rows, band, preset)


@pytest.mark.filterwarnings("ignore::sps.SpsWarning")
@pytest.mark.parametrize(("band", "preset"), [(None, "auto"), ((1, 1e6), "paper")])
def test_events_at_the_ends_of_the_largest_grid(band, preset):
    rows = [(1, -9.9e5, 1e30, 1e-30), (1, 0, 5, 0.01), (1.001, 1e-300, 20, 0.001), (9.9e8, 9.9e5, 20, 9.9e8)]
    beam = search_or_refuse(rows, band, preset).read_beam("events")
    assert len(beam.events.trials) > 1_000_000


def search_or_refuse(rows, band, preset):
    columns = dict(zip(("time (s)", "dm", "snr", "width (s)"), np.reshape(rows, (-1, 4)).T, strict=True))
    try:
        result = sps.search(columns, band=band, preset=preset, min_events=1, clustered=False)
    except sps.SpsError as error:
        assert str(error).startswith("events: event ")  # noqa: PT017
        return None
    assert result.read_beam("events").pulses["n_events"].sum() <= len(rows)
    assert np.isfinite(result.candidates["dm"]).all()
    return result


@settings(max_examples=40)
@given(st.lists(numbers(-1e9, 1e9, 0, 1, 2, 3.0001), max_size=20), numbers(1e-9, 1e3, 0.005))
def test_any_finite_times_give_a_fit_or_none(times, error):
    fit = sps.find_period(times, error)
    assert fit is None or (fit.period > 0 and 0 <= fit.fap <= 1)
