"""A burst's dynamic spectrum at the resolution of its raw data, for programs that fit bursts."""

import math
from pathlib import Path

import h5py
import numpy as np

from sps.base.output_names import pulse_sheet_name
from sps.base.tables import Array
from sps.confirm.boxcars import decimation_for
from sps.confirm.cleaning import find_remedies
from sps.confirm.waterfalls import width_in_samples
from sps.detect.dedisperse import channel_delays, read_binned, slabs
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.physics import DISPERSION_CONSTANT
from sps.report.selection import RawPulse

_WIDTHS, _FEWEST_SAMPLES = 32, 256  # room for a scattering tail, and for the noise on both sides
_MOST_CELLS, _FEWEST_WIDTHS = 1 << 26, 6  # a file of over 256 MB is cut down to as few widths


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
