import numpy as np
import pytest
from synthetic import BAND, carrier_blip, noise, pulse, scene

import sps
from sps import Rejection


def classified(events, **options):
    settings = sps.Settings(band=BAND, **options)
    aligned = sps.align_events(events, settings)
    return sps.classify_pulses(aligned, sps.measure_pulses(aligned, sps.group_events(aligned, settings)), settings)


def kurtosis(dm, y):
    mean = np.average(dm, weights=y)
    return np.average((dm - mean) ** 4, weights=y) / max(y.std(ddof=1), 1e-5) ** 4 - 3


def test_statistics_and_the_papers_features_match_numpy():
    events = sps.align_events(noise(2000), sps.Settings(band=BAND))
    groups = np.random.default_rng(0).permutation(2000) % 40
    for number, row in enumerate(sps.measure_pulses(events, groups)):
        dm, snr, width, time = (
            events.table[name][groups == number].astype(float) for name in ("dm", "snr", "width", "time")
        )
        peak, aligned = snr.argmax(), time + BAND.sweep / 2 * dm
        expected = {
            "time": time[peak],
            "aligned": aligned[peak],
            "dm": dm[peak],
            "snr": snr[peak],
            "width": width[peak],
            "n_events": 50,
            "dm_low": dm.min(),
            "dm_high": dm.max(),
            "duration": np.ptp(aligned),
            "mean_dm": np.average(dm, weights=snr),
            "snr_kurtosis": kurtosis(dm, snr),
            "width_kurtosis": kurtosis(dm, width),
            "drift": np.polyfit(dm, aligned, 1, w=np.sqrt(snr))[0],
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("groups", [[0, 1], [0, 2, 2], [0, -1, 0], [0, 1, 10**9]])
def test_groups_that_do_not_fit_the_events_are_refused(groups):
    with pytest.raises(sps.SpsError, match="numbered from 0"):
        sps.measure_pulses(sps.align_events(noise(3), sps.Settings(band=BAND)), groups)


@pytest.mark.parametrize(
    ("events", "options", "reason"),
    [
        (pulse(10, 30, 20), {}, Rejection.ACCEPTED),
        (pulse(10, 30, 20, dms=np.array([29.97, 29.99, 30, 30.01])), {}, Rejection.FEW_EVENTS),
        (pulse(10, 30, 6.4), {}, Rejection.LOW_SNR),
        (pulse(10, 30, 6.4), {"min_snr": 6}, Rejection.ACCEPTED),
        (pulse(10, 2.6, 20), {"preset": "paper"}, Rejection.LOW_DM),
        (pulse(10, 2.6, 20), {}, Rejection.ACCEPTED),
    ],
)
def test_cuts(events, options, reason):
    assert classified(events, classifier="none", **options)["rejection"].tolist() == [reason]


@pytest.mark.parametrize("classifier", ["model", "filters"])
def test_pulses_are_kept_and_interference_is_not(classifier):
    pulses = [pulse(100, 30, 8), pulse(150, 12, 200, 0.002), pulse(200, 59.9, 15, 0.03)]
    interference = [carrier_blip(300, 9, 125), carrier_blip(350, 12, 135), pulse(400, 0, 150)]
    table = classified(scene(*pulses, *interference), classifier=classifier)
    assert table["time"][table["rejection"] == Rejection.ACCEPTED].round().tolist() == [100, 150, 200]
