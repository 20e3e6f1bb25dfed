"""The models and the pulse tables of release 0.1.0."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from synthetic import BAND, carrier_blip, pulse, scene

import sps
from sps.base.tables import PULSE
from sps.group.pulse_table import completed_pulses

PULSES = [(30, 40, 0.003), (12, 7, 0.01), (2.5, 12, 0.06), (3, 7.5, 0.03), (59.9, 9, 0.01)]  # DM, S/N, width
FIRST_COLUMNS = PULSE.names[: PULSE.names.index("rejection") + 1]
SETTINGS = sps.Settings(band=BAND)


def crowded_beam():
    """Faint and bright pulses, two of them near DM 0, and carriers that cross, over noise."""
    pulses = [pulse(50 * n, dm, snr, width) for n, (dm, snr, width) in enumerate(PULSES, 1)]
    carriers = [carrier_blip(100.5, 7, 125), carrier_blip(100.2, 6, 140, seed=1), carrier_blip(420, 5.2, 131, seed=2)]
    return scene(*pulses, *carriers)


@pytest.fixture(scope="module")
def measured():
    events = sps.align_events(crowded_beam(), SETTINGS)
    return events, sps.measure_pulses(events, sps.group_events(events, SETTINGS))


def test_a_stored_model_gets_the_features_and_gives_the_scores_that_it_did():
    """first_release.json is what that release itself made of this beam, with this model and no neighbours."""
    expected = json.loads((Path(__file__).parent / "first_release.json").read_text())
    rows = np.array(expected.pop("pulse"), int)
    model = ROOT / "tests/fixtures/format1/model.json"
    beam = sps.search(crowded_beam(), band=BAND, model=model, neighbours=False).read_beam("events")
    assert beam.pulses["score"][rows] == pytest.approx(expected.pop("score"), rel=1e-4)
    features = beam.features[np.isin(beam.features["pulse"], rows)]
    for name, values in expected.items():
        assert features[name] == pytest.approx(values, rel=1e-4, abs=1e-5), name


@pytest.mark.parametrize("is_retyped", [False, True], ids=["as documented", "in another order and type"])
def test_a_table_with_only_the_first_columns_is_classified_alike(measured, is_retyped):
    events, pulses = measured
    columns = [(name, PULSE[name]) for name in FIRST_COLUMNS]
    if is_retyped:
        columns = [("mine", "U3"), *((name, "f8") for name in reversed(FIRST_COLUMNS))]
    early = np.zeros(len(pulses), columns)
    for name in FIRST_COLUMNS:
        early[name] = pulses[name]
    classified, expected = (sps.classify_pulses(events, table, SETTINGS) for table in (early, pulses))
    assert classified.dtype == early.dtype
    completed = completed_pulses(classified, events)
    for name in PULSE.names:
        np.testing.assert_array_equal(completed[name], expected[name], name)


def test_a_table_without_a_column_that_cannot_be_measured_is_refused_by_name(measured):
    events, pulses = measured
    with pytest.raises(sps.SpsError, match="need a column 'aligned'"):
        completed_pulses(pulses[["time", "dm", "snr", "width"]], events)


def test_a_table_with_only_the_first_columns_gives_the_same_candidates(measured):
    events, pulses = measured
    pulses = sps.classify_pulses(events, pulses, SETTINGS)
    early = pulses[list(FIRST_COLUMNS)].astype([(name, PULSE[name]) for name in FIRST_COLUMNS])
    outcomes = []
    for table in (early, pulses):
        compared = sps.compare_beams([table] * 2, [events] * 2, [(75, 48), (75, 48.1)], SETTINGS)[0]
        assert compared.dtype == table.dtype
        candidates, owners = sps.find_candidates(events, compared, SETTINGS)
        outcomes.append((candidates[["dm", "dm_error", "snr", "dm_flag"]].tolist(), owners.tolist()))
    assert outcomes[0] == outcomes[1]
    assert candidates["dm"][0] == pytest.approx(30, abs=0.02)
