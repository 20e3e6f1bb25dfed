"""The inputs of the FETCH classifier: its HDF5 files, and the table from which `your` makes them."""

import math
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import h5py

from sps.confirm.measure import cleaned
from sps.confirm.waterfalls import fetch_arrays, width_in_samples
from sps.io.files.atomic import replacing
from sps.io.files.delimited import write_csv
from sps.io.raw.observation import Observation
from sps.physics import DISPERSION_CONSTANT
from sps.report.selection import RawPulse

YOUR_COLUMNS = ("file", "snr", "stime", "width", "dm", "label", "chan_mask_path", "num_files")
_UNLABELLED = 0
_NOT_REFINED = -1.0
_YOUR_CONSTANT = 4148.808  # of dispersion. Against PRESTO's, it smears a long sweep by many samples.


def _n_samples(pulse: RawPulse) -> int:
    return width_in_samples(pulse.raw.header, pulse.time, pulse.dm, pulse.width)


def write_fetch(folder: Path, pulse: RawPulse) -> Path:
    """Write one pulse's two images, in a file named as `your` would name it."""
    header = pulse.raw.header
    start = header.start or 0.0
    name = f"cand_tstart_{start:.12f}_tcand_{pulse.time:.7f}_dm_{pulse.dm:.5f}_snr_{pulse.snr:.5f}"
    data = cleaned(pulse.raw, pulse.time, pulse.dm, pulse.width)
    frequency_time, dm_time = fetch_arrays(data, pulse.time, pulse.dm, pulse.width)
    with replacing(folder / f"{name}.h5") as scratch, h5py.File(scratch, "w", locking=False) as file:
        file["data_freq_time"], file["data_dm_time"] = frequency_time, dm_time
        file.attrs.update(cand_id=name, tcand=pulse.time, dm=pulse.dm, snr=pulse.snr, width=_n_samples(pulse))
        file.attrs.update(tstart=start, tsamp=header.sample_time, nchans=header.n_channels, label=_UNLABELLED)
        file.attrs.update(fch1=header.band.high, foff=-header.channel_width)
        is_refined = math.isfinite(pulse.raw_snr)
        file.attrs["dm_opt"], file.attrs["snr_opt"] = (pulse.dm, pulse.raw_snr) if is_refined else [_NOT_REFINED] * 2
        file.attrs.update(sps_candidate=pulse.candidate, sps_pulse=pulse.id)
    return folder / f"{name}.h5"


def write_your(path: Path, pulses: Iterable[RawPulse]) -> None:
    """Write the table that `your_candmaker.py` reads."""
    write_csv(path, YOUR_COLUMNS, map(_your_row, pulses))


def _your_row(pulse: RawPulse) -> list[str]:
    raw, sample_time = pulse.raw, pulse.raw.header.sample_time
    start, part = raw.parts[0]
    n_files = len(raw.parts) if _your_joins(raw) else 1
    if n_files == 1:
        for later_start, later_part in raw.parts:
            if later_start * sample_time <= pulse.time:
                start, part = later_start, later_part
    time = pulse.time - start * sample_time
    if part.header.ascending:  # `your` times a pulse in the file's first channel
        time += raw.header.band.sweep * pulse.dm
    dm = pulse.dm * DISPERSION_CONSTANT / _YOUR_CONSTANT
    numbers = pulse.snr, time, round(math.log2(_n_samples(pulse))), dm, _UNLABELLED
    return [str(part.header.path.absolute()), *(f"{number:.10g}" for number in numbers), "", str(n_files)]


def _your_joins(raw: Observation) -> bool:
    """Tell if `your` can join the files: it finds the parts of PSRFITS data by their names, and knows of no gaps."""
    names = {(path.parent, path.stem[:-5], path.suffix) for path in raw.paths}
    gapless = all(start + part.header.n_samples == following for (start, part), (following, _) in pairwise(raw.parts))
    return len(names) == 1 and raw.paths[0].suffix == ".fits" and gapless
