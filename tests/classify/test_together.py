"""Pulses that the model doubts, and what makes them a source."""

import numpy as np
import pytest

from sps import Rejection
from sps.base.tables import PULSE, table_of
from sps.classify.together import find_together


def doubtful(dm, time, score=0.3, share=1.0, rejection=Rejection.MODEL):
    columns = {"snr": 9, "width": 0.004, "dm_unit": 4, "dm_step": 0.5, "lit_share": share}
    return table_of(PULSE, len(dm), dm=dm, aligned=time, score=score, rejection=rejection, **columns)


def rescued(*parts, notch=1.0):
    pulses = np.concatenate(parts)
    rows = np.flatnonzero(pulses["rejection"] == Rejection.MODEL)
    return find_together(pulses, rows, np.full(len(rows), notch, [("zero_notch", "f4")]))


def scattered(rng, count, score=0.3, highest=1000):
    return doubtful(rng.uniform(20, highest, count), rng.uniform(0, 300, count), score)


def rate(trial):
    return np.mean([trial(np.random.default_rng(seed)) for seed in range(20)])


def test_doubtful_pulses_at_one_dm_are_accepted():
    def trial(rng):
        source = doubtful(rng.normal(300, 1, 8), rng.uniform(0, 300, 8))
        return (rescued(source, scattered(rng, 30)) < 8).sum() >= 7

    assert rate(trial) >= 0.9


@pytest.mark.parametrize("count", [30, 300])
def test_doubtful_pulses_at_any_dm_are_not(count):
    assert rate(lambda rng: len(rescued(scattered(rng, count))) > 0) <= 0.05


def test_what_the_model_is_sure_of_stays_out():
    assert not len(rescued(doubtful(np.full(20, 300.0), np.arange(20) * 1.7, score=0.02)))


@pytest.mark.parametrize(("period", "is_source"), [(1.7313, True), (0.04, False)], ids=["pulsar", "mains"])
def test_in_a_crowd_a_period_decides(period, is_source):
    def trial(rng):
        times = period * rng.choice(150, 14, replace=False) + rng.normal(0, 0.001, 14)
        source = doubtful(rng.normal(60, 1, 14), times)
        return (rescued(source, scattered(rng, 300, score=0.01, highest=100)) < 14).sum() >= 11

    assert rate(trial) >= 0.9 if is_source else rate(trial) <= 0.05


@pytest.mark.parametrize(
    ("n_sparks", "share", "notch", "is_source"),
    [(2, 1, 1, True), (20, 1, 1, False), (0, 0.2, 1, False), (0, 1, 0.4, False)],
    ids=["nearby pulsar", "sparks", "radar in part of the band", "zero-DM filtered"],
)
def test_near_dm_0_a_periodic_group_must_differ_from_sparks(n_sparks, share, notch, is_source):
    def trial(rng):
        group = doubtful(rng.normal(3.5, 0.5, 20), np.arange(20) * 0.77, share=share)
        sparks = doubtful(np.zeros(n_sparks), np.arange(n_sparks) * 0.77, np.nan, rejection=Rejection.LOW_DM)
        return len(rescued(group, sparks, notch=notch)) > 15

    assert rate(trial) == is_source
