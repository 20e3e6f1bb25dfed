"""Each burst's piece of raw data, as a SIGPROC filterbank and as the input of `fitburst`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sps.base.names import EXPORT_MARK, pulse_sheet_name
from sps.base.spectra import MAX_CHANNELS, Header, Samples
from sps.base.tables import Rows
from sps.confirm.burst_model import FWHM, SCATTERING_INDEX
from sps.confirm.sites import site_of
from sps.confirm.waterfalls import dedispersed
from sps.errors import InputError
from sps.io.files.atomic import replacing
from sps.io.raw.filterbank import TELESCOPES
from sps.physics import SECONDS_PER_DAY
from sps.report.export.selection import RawPulse
from sps.simulate.writers import sigproc_header

# These are sizes. A piece has room for a scattering tail, and for the noise to be measured on both sides.
_MARGIN_WIDTHS = 32
_MARGIN_SECONDS, _MARGIN_SAMPLES = 0.5, (256, 8192)
_CHUNK_VALUES = 1 << 22  # that are read at a time
_FITBURST_WIDTHS, _FITBURST_BINS = 24, (128, 512)  # Its fit takes a time in proportion to the bins.

_TELESCOPE_IDS = {site_of(name): number for number, name in reversed(TELESCOPES.items())}
_OFF_GRID = 0.05  # channel widths, by which a channel may miss an even grid


def write_filterbank(folder: Path, pulse: RawPulse) -> None:
    """Write the spectra of a pulse's whole sweep, with a margin. What is masked takes its channel's mean."""
    raw, header = pulse.raw, pulse.raw.header
    places = _places_on_grid(header)
    margin = max(_MARGIN_WIDTHS * pulse.n_samples, int(np.clip(_MARGIN_SECONDS / header.sample_time, *_MARGIN_SAMPLES)))
    at_top, at_bottom = (pulse.time + np.array([0, max(pulse.dm, 0) * header.band.sweep])) / header.sample_time
    first, stop = max(math.floor(at_top) - margin, 0), min(math.ceil(at_bottom) + margin, header.n_samples)

    def chunks() -> Iterator[Samples]:
        step = max(_CHUNK_VALUES // (places[-1] + 1), 1)
        return (raw.read(start, min(step, stop - start)) for start in range(first, stop, step))

    totals, counts = np.zeros((2, header.n_channels))
    is_bytes = True
    for values in chunks():
        is_bytes &= bool((values == values.clip(0, 255).round()).all(where=np.isfinite(values)))
        totals += values.sum(axis=0, dtype=float, where=np.isfinite(values))
        counts += np.isfinite(values).sum(axis=0)
    means = totals / np.maximum(counts, 1)
    dtype = np.dtype("u1" if is_bytes else "<f4")

    with replacing(folder / f"{pulse_sheet_name(pulse.id)}.fil") as scratch, scratch.open("wb") as file:
        file.write(sigproc_header(_keywords(pulse, first, places, 8 * dtype.itemsize)))
        for values in chunks():
            spectra = np.zeros((len(values), places[-1] + 1), dtype)
            spectra[:, places] = np.where(np.isfinite(values), values, means.round() if is_bytes else means)
            file.write(spectra.tobytes())


def _keywords(pulse: RawPulse, first: int, places: Rows, bits: int) -> dict[str, str | int | float]:
    """Describe a piece that begins at a sample. Readers refuse keywords that they do not know, and long texts."""
    header = pulse.raw.header
    start = first * header.sample_time
    angles = header.position.sexagesimal(4) if header.position else ("0", "0")
    ra, dec = (float(angle.replace(":", "")) for angle in angles)
    return {
        "rawdatafile": f"DM {pulse.dm:.4f} at {pulse.time - start:.6f} s, {EXPORT_MARK}",
        "source_name": "".join(char if " " <= char <= "~" else "_" for char in header.target)[:64] or "unknown",
        "telescope_id": _TELESCOPE_IDS.get(site_of(header.telescope), 0),
        "machine_id": 0,
        "data_type": 1,
        "barycentric": int(header.barycentred),
        "src_raj": ra,
        "src_dej": dec,
        "tstart": (header.start or 0.0) + start / SECONDS_PER_DAY,
        "tsamp": float(header.sample_time),
        "fch1": header.band.high,
        "foff": -_grid_step(header, places),
        "nchans": int(places[-1] + 1),
        "nbits": bits,
        "nifs": 1,
    }


def write_fitburst(folder: Path, pulse: RawPulse) -> None:
    """Write a pulse's dedispersed spectrum, lowest channel first, with the values from which a fit is to start."""
    header = pulse.raw.header
    places = _places_on_grid(header)
    n_samples = max(_FITBURST_WIDTHS * pulse.n_samples, _FITBURST_BINS[0])
    decimation = math.ceil(n_samples / _FITBURST_BINS[1])
    n_bins, bin_time = n_samples // decimation, decimation * header.sample_time
    image = dedispersed(
        pulse.raw, pulse.time, pulse.dm, pulse.width, n_subbands=header.n_channels, n_bins=n_bins, decimation=decimation
    )
    # fitburst leaves out a channel that is all zeros.
    data = np.zeros((places[-1] + 1, n_bins))
    data[places[-1] - places] = np.nan_to_num(image.data)
    is_bad = ~data.any(axis=1)
    step, first_time = _grid_step(header, places), image.time_edges[0] + bin_time / 2
    metadata = {
        "bad_chans": np.flatnonzero(is_bad).tolist(),
        "freqs_bin0": header.band.low - step / 2,  # Its reader takes this for the channel's edge.
        "is_dedispersed": True,
        "num_freq": len(data),
        "num_time": n_bins,
        "times_bin0": float((header.start or 0.0) + first_time / SECONDS_PER_DAY),
        "res_freq": step,
        "res_time": float(bin_time),
    }
    height = pulse.snr / math.sqrt(max(int((~is_bad).sum()), 1) * pulse.n_samples / decimation)
    guesses = {
        "amplitude": math.log10(max(height, 1e-3)),
        "arrival_time": pulse.time - first_time,
        "burst_width": max(pulse.width, bin_time) / FWHM,
        "dm": pulse.dm,
        "dm_index": -2,
        "ref_freq": header.band.high,
        "scattering_index": SCATTERING_INDEX,
        "scattering_timescale": 0,
        "spectral_index": 0,
        "spectral_running": 0,
    }
    parameters = {name: [float(value)] for name, value in guesses.items()}
    with replacing(folder / f"{pulse_sheet_name(pulse.id)}.npz") as scratch, scratch.open("wb") as file:
        np.savez(file, data_full=data, metadata=np.array(metadata), burst_parameters=np.array(parameters))


def _places_on_grid(header: Header) -> Rows:
    """Number the channels on an even grid, highest first. Both formats need one, so a gap becomes empty channels."""
    steps = np.rint(-np.diff(header.frequencies) / (header.channel_width or 1.0)).astype(np.int64)
    places = np.append(0, np.cumsum(steps))
    step = _grid_step(header, places)
    misses = abs(header.band.high - places * step - header.frequencies)
    if places[-1] >= MAX_CHANNELS or misses.max() > _OFF_GRID * step:
        raise InputError(header.path, "its channels lie on no even grid, which this format needs: use --to cutouts")
    return places


def _grid_step(header: Header, places: Rows) -> float:
    return (header.band.high - header.band.low) / int(places[-1]) if places[-1] else 1.0
