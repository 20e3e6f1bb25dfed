"""The raw data around each burst, as files for programs that fit bursts and for the FETCH classifier."""

import math
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from sps.base.names import pulse_sheet_name
from sps.base.tables import Array
from sps.confirm.boxcars import decimation_for
from sps.confirm.cleaning import find_remedies
from sps.confirm.dedisperse import channel_delays, read_binned, slabs
from sps.confirm.measure import cleaned
from sps.confirm.waterfalls import fetch_arrays, width_in_samples
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.io.files.delimited import write_csv
from sps.io.raw.observation import Observation
from sps.physics import DISPERSION_CONSTANT
from sps.report.export.selection import RawPulse

_WIDTHS, _FEWEST_SAMPLES = 32, 256  # room for a scattering tail, and for the noise on both sides
_MOST_CELLS, _FEWEST_WIDTHS = 1 << 26, 6  # a file of over 256 MB is cut down to as few widths

YOUR_COLUMNS = ("file", "snr", "stime", "width", "dm", "label", "chan_mask_path", "num_files")
_UNLABELLED = 0
_NOT_REFINED = -1.0
_YOUR_CONSTANT = 4148.808  # of dispersion. Against PRESTO's, it smears a long sweep by many samples.


def write_cutout(folder: Path, pulse: RawPulse) -> Path:
    """Write the data around a pulse, each channel shifted by whole samples and otherwise as it was recorded."""
    header = pulse.raw.header
    n_wide = width_in_samples(header, pulse.time, pulse.dm, pulse.width)
    n_samples = min(max(_WIDTHS * n_wide, _FEWEST_SAMPLES), _MOST_CELLS // header.n_channels)
    n_samples = max(n_samples, _FEWEST_WIDTHS * n_wide)
    first = math.floor(pulse.time / header.sample_time) - n_samples // 2
    delays = channel_delays(header, pulse.dm)
    times = (first + np.arange(n_samples) + 0.5) * header.sample_time

    path = folder / f"{pulse_sheet_name(pulse.id)}.h5"
    with replacing(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        data = file.create_dataset("data", (header.n_channels, n_samples), np.float32)
        is_dead = np.zeros(header.n_channels, bool)
        for slab in slabs(header.n_channels, n_samples):
            data[slab] = values = read_binned(pulse.raw, slab, first + delays[slab], 1, n_samples)
            is_dead[slab] = ~(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
        for axis, (name, centres, unit) in enumerate([("frequency", header.frequencies, "MHz"), ("time", times, "s")]):
            scale = _add(file, name, centres, unit)
            scale.make_scale(name)
            data.dims[axis].attach_scale(scale)
        _add(file, "shift", delays * header.sample_time, "s")
        file["bad"] = is_dead | _has_interference(pulse)
        file.attrs.update(_description(pulse))
    return path


def _add(file: h5py.File, name: str, values: Array, unit: str) -> h5py.Dataset:
    dataset = file.create_dataset(name, data=values)
    dataset.attrs["units"] = unit
    return dataset


def _has_interference(pulse: RawPulse) -> Array:
    place = pulse.time, pulse.dm, pulse.width
    flagged = find_remedies(pulse.raw, *place, decimation_for(pulse.raw.header, *place)).flagged
    return flagged.bad if flagged else np.zeros(pulse.raw.header.n_channels, bool)


def _description(pulse: RawPulse) -> dict[str, object]:
    header = pulse.raw.header
    ra, dec = header.position or (math.nan, math.nan)
    texts = {"beam": pulse.beam, "pointing": pulse.pointing, "telescope": header.telescope, "file": str(header.path)}
    return {
        "candidate": pulse.candidate,
        "pulse": pulse.id,
        "pulse_time": pulse.time,
        "dm": pulse.dm,
        "width": pulse.width,
        "snr": pulse.snr,
        "raw_snr": pulse.raw_snr,
        "start_mjd": header.start or math.nan,
        "sample_time": header.sample_time,
        "channel_width": header.channel_width,
        "reference_frequency": header.band.high,
        "dispersion_constant": DISPERSION_CONSTANT,
        "ra": ra,
        "dec": dec,
        # A file's name may hold bytes that are no text, which HDF5 would refuse.
        **{name: escape_controls(text).encode(errors="replace").decode() for name, text in texts.items()},
    }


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
