"""Events with known truth, from closed formulae, and the files that PRESTO would write for them."""

import numpy as np

from sps.base.tables import EVENT, table_of
from sps.physics import Band

BAND = Band(119.43, 151.06)
SAMPLE_TIME = 0.0005
DMS = np.round(np.arange(0, 60, 0.01), 2)
BOXCARS = np.array([1, 2, 3, 4, 6, 9, 14, 20, 30, 45, 70, 100, 150])


def pulse(time, dm, snr, width=0.01, dms=DMS, band=BAND):
    """A broadband top-hat at the top channel's `time`, seen by the best boxcar in every trial where it tops S/N 5."""
    smeared = np.hypot(width, band.sweep * (dms - dm))[:, None]
    boxcars = BOXCARS * SAMPLE_TIME
    response = snr * np.sqrt(width * boxcars) / np.maximum(smeared, boxcars)
    events = table_of(
        EVENT,
        len(dms),
        time=time - band.sweep / 2 * (dms - dm),
        dm=dms,
        snr=response.max(axis=1),
        width=boxcars[response.argmax(axis=1)],
    )
    return events[events["snr"] > 5]


def carrier_blip(time, snr, frequency, width=0.01, dms=DMS[:2000], band=BAND, seed=0):
    """A narrow-band signal: the same S/N at every DM."""
    delay = Band(frequency, band.high).sweep * dms
    ripple = np.random.default_rng(seed).normal(0, 0.3, len(dms))
    return table_of(EVENT, len(dms), time=time - delay, dm=dms, snr=snr + ripple, width=width)


def noise(count, duration=600, dms=DMS, seed=0):
    rng = np.random.default_rng(seed)
    return table_of(
        EVENT,
        count,
        time=rng.uniform(0, duration, count),
        dm=rng.choice(dms, count),
        snr=5 + rng.exponential(0.2, count),
        width=rng.choice(BOXCARS, count) * SAMPLE_TIME,
    )


def scene(*parts, seed=0):
    """Signals over noise that reaches every trial."""
    return np.concatenate([noise(20_000, seed=seed), *parts])


def write_singlepulse(path, events):
    events = np.sort(events, order=["dm", "time"])
    samples = np.rint(events["time"] / SAMPLE_TIME)
    rows = zip(
        events["dm"], events["snr"], samples * SAMPLE_TIME, samples, np.rint(events["width"] / SAMPLE_TIME), strict=True
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        "# DM      Sigma      Time (s)     Sample    Downfact\n"
        + "".join("{:7.2f} {:7.2f} {:13.6f} {:10.0f}     {:3.0f}\n".format(*row) for row in rows)
    )
    return path
