"""A search's events as PRESTO would have written them: a `.singlepulse` and an `.inf` for each DM trial.

To plot them, `single_pulse_search.py` takes each trial's DM from the `.inf` beside its file, and stops reading the file
at the first event after the end of the plot. So a file must hold one trial, in order of time.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.names import EXPORT_MARK
from sps.base.pointing_names import folder_names
from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Floats
from sps.confirm.clock import clock_of
from sps.errors import InputError, escape_controls
from sps.io.files.atomic import MANIFEST_NAME, listed_in, replace_family
from sps.physics import DISPERSION_CONSTANT, SECONDS_PER_DAY
from sps.report.export.selection import ALL_CANDIDATES

_HEADER = "# DM      Sigma      Time (s)     Sample    Downfact\n"
# This is a size. No DM plan has more trials: such a grid was inferred from irregular DMs, so its empty trials are
# not written.
_MOST_TRIALS = 100_000


def export_singlepulse(found: Result | Survey, folder: Path, joined: bool = False) -> int:
    """Write every beam's events, and return how many there were.

    Each pointing of a survey gets a folder, and so does each of several beams. With `joined`, all the trials of a
    beam are in one file instead, which PRESTO cannot plot.
    """
    n_events = 0
    for pointing in ALL_CANDIDATES.pointings(found, with_empty=True):
        result = pointing.result
        home = folder / result.folder.name if pointing.name and result.folder else folder
        names = folder_names(result.beams)
        if not joined:
            for name in names:
                _refuse_to_mix(home / name if len(names) > 1 else home, name)
        # An earlier export of these beams is removed, whatever its layout was, so that no event counts twice.
        replace_family(home, _pattern_of(names), _files_of_pointing(result, names, home, joined))
        n_events += int(result.totals["n_events"].sum())
    return n_events


def _files_of_pointing(result: Result, names: list[str], home: Path, joined: bool) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file in a pointing's folder. The beams' folders are filled on the way."""
    for index, name in enumerate(names):
        stored = result.store.read(index)
        files = _BeamFiles(name, stored.beam, stored.events)
        yield files.inf()
        if len(names) > 1 and not joined:
            replace_family(home / name, _pattern_of([name]), files.by_trial())
            continue
        if (home / name / MANIFEST_NAME).exists():
            replace_family(home / name, _pattern_of([name]), [])
        yield from [files.joined()] if joined else files.by_trial()


def _pattern_of(names: list[str]) -> str:
    """A regular expression for the name of any file of these beams."""
    return rf"(?:{'|'.join(map(re.escape, names))})(?:_DM-?[0-9.]+)?\.(?:singlepulse|inf)"


def _refuse_to_mix(folder: Path, name: str) -> None:
    """Refuse a folder that has PRESTO's trials of a beam, since they would be renamed or be plotted with ours."""
    exported, pattern = listed_in(folder), re.compile(_pattern_of([name]))
    for path in folder.glob(f"{name}_DM*"):
        if pattern.fullmatch(path.name) and path.name not in exported:
            raise InputError(path, "was not exported by sps, and has a name that the export uses: change --out")


class _BeamFiles:
    """Makes the files of one beam, each as a name and its content."""

    def __init__(self, name: str, beam: Beam, events: Events) -> None:
        self._name, self._beam, self._events = name, beam, events
        self._bin_widths = _bin_widths(beam, events)
        self._decimals = _decimals_of(events.trials["dm"])
        inf = beam.inf
        self._sample_time = inf.sample_time or float(self._bin_widths.min(initial=1))
        self._n_samples = inf.n_samples or int(events.table["time"].max(initial=0) / self._sample_time) + 1

    def inf(self) -> tuple[str, bytes]:
        """The header of the whole beam."""
        return f"{self._name}.inf", self._inf_text(self._name, self._beam.inf.dm or 0.0, self._sample_time).encode()

    def joined(self) -> tuple[str, bytes]:
        """The events of all the trials, in order of DM and then of time."""
        trials = ("".join(line for _, line in self._lines(index)) for index in range(len(self._events.trials)))
        return f"{self._name}.singlepulse", "".join([_HEADER, *trials]).encode()

    def by_trial(self) -> Iterator[tuple[str, bytes]]:
        """Yield the two files of each trial. As in PRESTO, a trial with no events has an empty `.singlepulse`."""
        trials = self._events.trials
        wanted = np.flatnonzero((trials["stop"] > trials["first"]) | (len(trials) <= _MOST_TRIALS))
        # The DMs of a clustered list can be so close that they print alike. They then share a file.
        for dm, group in groupby(wanted.tolist(), key=lambda trial: f"{trials['dm'][trial]:.{self._decimals}f}"):
            alike = list(group)
            lines = [line for _, line in sorted(row for trial in alike for row in self._lines(trial))]
            stem = f"{self._name}_DM{dm}"
            yield f"{stem}.singlepulse", "".join([_HEADER, *lines] if lines else []).encode()
            yield f"{stem}.inf", self._inf_text(stem, float(dm), float(self._bin_widths[alike[0]])).encode()

    def _lines(self, index: int) -> list[tuple[float, str]]:
        """A trial's events, each as its time and its line. A time is a whole number of bins, at the top of the band."""
        trial, bin_width = self._events.trials[index], float(self._bin_widths[index])
        events = self._events.table[trial["first"] : trial["stop"]]
        to_top = trial["shift"] - self._events.sweep / 2 * trial["dm"]
        samples = np.rint((events["time"] + to_top) / bin_width).astype(np.int64).tolist()
        widths = np.maximum(np.rint(events["width"] / bin_width), 1).astype(np.int64).tolist()
        dm = f"{trial['dm']:7.{self._decimals}f}"
        return [
            (sample * bin_width, f"{dm} {snr:7.2f} {sample * bin_width:13.6f} {sample:10d}     {width:3d}\n")
            for snr, sample, width in zip(events["snr"].tolist(), samples, widths, strict=True)
        ]

    def _inf_text(self, stem: str, dm: float, bin_width: float) -> str:
        """PRESTO reads the lines of an `.inf` by their order, and needs them all. What is not known is 0."""
        inf = self._beam.inf
        ra, dec = inf.position.sexagesimal(4) if inf.position else ("00:00:00.0000", "00:00:00.0000")
        lowest, n_channels, channel_width = 0.0, 1, 0.0
        if inf.band:
            lowest = inf.band.low
            n_channels = max(inf.n_channels or 0, 2)
            channel_width = (inf.band.high - lowest) / (n_channels - 1)
        entries = {
            "Data file name without suffix": stem,
            "Telescope used": inf.telescope or "Unknown",
            "Instrument used": "Unknown",
            "Object being observed": inf.target or "Unknown",
            "J2000 Right Ascension (hh:mm:ss.ssss)": ra,
            "J2000 Declination     (dd:mm:ss.ssss)": dec.removeprefix("+"),
            "Data observed by": "Unknown",
            "Epoch of observation (MJD)": f"{self._epoch_at(dm):.15f}",
            "Barycentered?           (1 yes, 0 no)": int(inf.barycentred),
            "Number of bins in the time series": int(np.ceil(self._n_samples * self._sample_time / bin_width - 1e-6)),
            "Width of each time series bin (sec)": f"{bin_width:.15g}",
            "Any breaks in the data? (1 yes, 0 no)": 0,
            "Type of observation (EM band)": "Radio",
            "Beam diameter (arcsec)": round((inf.beam_diameter or 0) * 3600),
            "Dispersion measure (cm-3 pc)": f"{dm:.12g}",
            "Central freq of low channel (MHz)": f"{lowest:.12g}",
            "Total bandwidth (MHz)": f"{channel_width * n_channels:.12g}",
            "Number of channels": n_channels,
            "Channel bandwidth (MHz)": f"{channel_width:.12g}",
            "Data analyzed by": "sps",
        }
        lines = [f" {label:<39}=  {escape_controls(str(value))}" for label, value in entries.items()]
        # A search knows an export by these last words, and so does not take it for new data.
        return "\n".join([*lines, " Any additional notes:", f"    These events were {EXPORT_MARK}.", "", ""])

    def _epoch_at(self, dm: float) -> float:
        """The MJD of bin 0. PRESTO states a barycentred one at infinite frequency, so it is earlier at a higher DM."""
        inf = self._beam.inf
        if not (inf.epoch and inf.barycentred and inf.band):
            return inf.epoch or 0.0
        delay = DISPERSION_CONSTANT * (dm - (inf.dm or 0.0)) / self._barycentric_top**2
        return inf.epoch - delay / SECONDS_PER_DAY

    @cached_property
    def _barycentric_top(self) -> float:
        """The top of the band in MHz, with the Doppler shift of the Earth's motion where the position is known."""
        inf, sightline = self._beam.inf, clock_of(self._beam).sightline
        assert inf.band
        assert inf.epoch
        return float(inf.band.high * (1 + sightline.doppler(inf.epoch))) if sightline else inf.band.high


def _bin_widths(beam: Beam, events: Events) -> Floats:
    """Each trial's sample time. If the input did not tell it, take the raw data's, or the narrowest boxcar if finer."""
    narrowest = float(f"{events.table['width'].min(initial=1):.6g}")
    # Widths are stored in single precision, so a boxcar of one sample may seem a little narrower than the sample.
    guess = min(beam.inf.sample_time or narrowest, narrowest * 1.001)
    stated = events.trials["sample_time"]
    return np.where(stated > 0, stated, guess)


def _decimals_of(dms: Floats) -> int:
    """PRESTO prints a DM with two decimals. Trials that need more get up to six."""
    for decimals in range(2, 6):
        if np.allclose(dms, dms.round(decimals), rtol=0, atol=1e-7):
            return decimals
    return 6
