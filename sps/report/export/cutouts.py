"""The raw data around each burst, as HDF5 files for programs that fit bursts and for the FETCH classifier."""

import math
from pathlib import Path

import h5py
import numpy as np

from sps.base.names import pulse_sheet_name
from sps.base.tables import Array, Mask
from sps.confirm.cutout import Cutter
from sps.confirm.waterfalls import Slab, cut, delays_at, fetch_arrays, slabs
from sps.confirm.zero_dm import clearest
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.physics import DISPERSION_CONSTANT
from sps.report.export.selection import RawPulse

# These are sizes. A cutout is long enough for a scattering tail, and for measuring the noise on both sides.
_USUAL_WIDTHS = 32
_FEWEST_SAMPLES = 256
# A cutout with more values than this (256 MB) is shortened, but never below `_FEWEST_WIDTHS`.
_MOST_VALUES = 1 << 26
_FEWEST_WIDTHS = 6
_JUDGED_BINS = 768  # on which channels are judged. Over so many, noise alone never marks one as bad.
_SPIKY = 1.0  # the skewness by which a channel with spikes stands out. That is ten times the scatter of noise.

_NOT_REFINED = -1.0  # FETCH's files have this for a DM or an S/N that was not optimised.


def write_cutout(folder: Path, pulse: RawPulse) -> None:
    """Write the data around a pulse. Each channel is shifted by whole samples, and is otherwise as it was recorded."""
    header = pulse.raw.header
    n_samples = max(_USUAL_WIDTHS * pulse.n_samples, _FEWEST_SAMPLES)
    n_samples = min(n_samples, _MOST_VALUES // header.n_channels)
    n_samples = max(n_samples, _FEWEST_WIDTHS * pulse.n_samples)
    first = math.floor(pulse.time / header.sample_time) - n_samples // 2
    delays = np.rint(delays_at(header, pulse.dm) / header.sample_time)
    times = (first + np.arange(n_samples) + 0.5) * header.sample_time

    path = folder / f"{pulse_sheet_name(pulse.id)}.h5"
    with replacing(path) as scratch, h5py.File(scratch, "w", locking=False) as file:
        data = file.create_dataset("data", (header.n_channels, n_samples), np.float32)
        is_alive = np.zeros(header.n_channels, bool)
        for channels in slabs(header.n_channels, n_samples):
            values, _ = Cutter(Slab.of(pulse.raw, channels)).binned(first + delays[channels], 1, n_samples)
            data[channels] = values
            is_alive[channels] = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        for axis, (name, centres, unit) in enumerate([("frequency", header.frequencies, "MHz"), ("time", times, "s")]):
            scale = _add_dataset(file, name, centres, unit)
            scale.make_scale(name)
            data.dims[axis].attach_scale(scale)
        _add_dataset(file, "shift", delays * header.sample_time, "s")
        file["bad"] = ~is_alive | _channels_with_interference(pulse)
        file.attrs.update(_attributes(pulse))


def _add_dataset(file: h5py.File, name: str, values: Array, unit: str) -> h5py.Dataset:
    dataset = file.create_dataset(name, data=values)
    dataset.attrs["units"] = unit
    return dataset


def _channels_with_interference(pulse: RawPulse) -> Mask:
    """Mark the channels that vary slowly, or have spikes, beside a pulse."""
    delays, decimation = delays_at(pulse.raw.header, pulse.dm), max(pulse.n_samples // 4, 1)
    cutout = cut(pulse.raw, pulse.time, delays, decimation, _JUDGED_BINS, pulse.time + delays, pulse.width)
    is_beside = cutout.quiet & (abs(np.arange(_JUDGED_BINS) - _JUDGED_BINS / 2) > _JUDGED_BINS / 16)
    skewness = np.nansum(cutout.rows[:, is_beside] ** 3, axis=1) / max(is_beside.sum(), 1)
    return np.asarray((cutout.weights < 1) | (skewness > np.median(skewness) + _SPIKY))


def _attributes(pulse: RawPulse) -> dict[str, object]:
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
        "barycentred": header.barycentred,
        "exponent": pulse.raw.exponent,
        "sample_time": header.sample_time,
        "channel_width": header.channel_width,
        "reference_frequency": header.band.high,
        "dispersion_constant": DISPERSION_CONSTANT,
        "ra": ra,
        "dec": dec,
        # A file's name may hold bytes that are not valid text, which HDF5 would refuse.
        **{name: escape_controls(text).encode(errors="replace").decode() for name, text in texts.items()},
    }


def write_fetch(folder: Path, pulse: RawPulse) -> None:
    """Write one pulse's two images, in a file that is named as `your` would name it."""
    header = pulse.raw.header
    start = header.start or 0.0
    name = f"cand_tstart_{start:.12f}_tcand_{pulse.time:.7f}_dm_{pulse.dm:.5f}_snr_{pulse.snr:.5f}"
    data = clearest(pulse.raw, pulse.time, pulse.dm, pulse.width)
    frequency_time, dm_time = fetch_arrays(data, pulse.time, pulse.dm, pulse.width)
    is_refined = math.isfinite(pulse.raw_snr)
    with replacing(folder / f"{name}.h5") as scratch, h5py.File(scratch, "w", locking=False) as file:
        file["data_freq_time"] = frequency_time
        file["data_dm_time"] = dm_time
        file.attrs.update(
            cand_id=name,
            tcand=pulse.time,
            dm=pulse.dm,
            snr=pulse.snr,
            width=pulse.n_samples,
            tstart=start,
            tsamp=header.sample_time,
            nchans=header.n_channels,
            label=0,
            fch1=header.band.high,
            foff=-header.channel_width,
            dm_opt=pulse.dm if is_refined else _NOT_REFINED,
            snr_opt=pulse.raw_snr if is_refined else _NOT_REFINED,
            sps_candidate=pulse.candidate,
            sps_pulse=pulse.id,
        )
