"""LOFAR's beamformed HDF5, such as `L629252_SAP000_B000_S0_P000_bf.h5`.

A file describes one Stokes parameter (S) of one part of the band (P) of one beam (B). The samples are bare floats in
the `.raw` file of the same name.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sps.base import lotaas
from sps.base.sky import Position
from sps.base.spectra import Header, RawFile, plausible_dm, plausible_mjd
from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.raw.filterbank import Filterbank
from sps.io.raw.hdf5 import Hdf5Spectra, check_dataset, is_hdf5, number_of, opened_hdf5, text_of
from sps.io.raw.packing import NoSpectraError, Packing, check_shape, opened, size_of
from sps.notices import warn


def is_lofar(path: Path, opening: bytes) -> bool:
    """Tell such a file by its groups."""
    if not is_hdf5(opening):
        return False
    with opened_hdf5(path) as file:
        return bool(_members(file, "SUB_ARRAY_POINTING_"))


def open_lofar(path: Path) -> RawFile:
    """Read the description of a beam's Stokes I, and find its samples."""
    with opened_hdf5(path) as file:
        dataset = _stokes_i(file, path)
        check_dataset(dataset, 2, path)
        n_samples, n_channels = dataset.shape
        check_shape(path, n_channels, 1, 32)
        frequencies = _frequencies(dataset.parent, n_channels, path)
        order = np.argsort(-frequencies)
        if not dataset.external:
            return Hdf5Spectra(_header(dataset.parent, path, frequencies, n_samples), dataset.name, order)

        # HDF5 would look for the samples in the working directory, and give zeros for any that are missing.
        if len(dataset.external) > 1 or dataset.dtype.str[1:] != "f4":
            raise InputError(path, "its samples are not 32-bit floats in one .raw file, as LOFAR writes them")
        stated_name, offset, _ = dataset.external[0]
        data_path = _samples_beside(path, stated_name)
        with opened(data_path) as samples:
            n_stored = (size_of(samples) - offset) // (4 * n_channels)
        if 0 < n_stored < n_samples:
            warn(f"{data_path}: holds only {n_stored:,} of the {n_samples:,} spectra that {path.name} states")
        header = _header(dataset.parent, path, frequencies, min(n_samples, n_stored))
        packing = Packing(order, 1, 32, dataset.dtype.str, low_bits_first=True)
    return Filterbank(header, data_path, packing, n_summed=1, data_offset=offset)


def description_of(path: Path) -> Path:
    """Return the `.h5` that describes one of LOFAR's `.raw` files. Any other path is returned as it is."""
    return path.with_suffix(".h5") if path.name.endswith("_bf.raw") else path


def _members(group: Any, prefix: str) -> list[Any]:
    return [group[name] for name in sorted(group) if name.startswith(prefix)]


def _stokes_i(file: Any, path: Path) -> Any:
    """Find the dataset of total intensity."""
    beams = [beam for pointing in _members(file, "SUB_ARRAY_POINTING_") for beam in _members(pointing, "BEAM_")]
    datasets = [dataset for beam in beams for dataset in _members(beam, "STOKES_")]
    if not datasets:
        raise InputError(path, "it is LOFAR's beamformed HDF5, but describes no STOKES dataset")
    components = [text_of(dataset, "STOKES_COMPONENT") for dataset in datasets]
    intensities = [dataset for dataset, component in zip(datasets, components, strict=True) if component == "I"]
    if not intensities:
        if components[0] in ("Q", "U", "V"):
            raise NoSpectraError(path, f"it holds Stokes {components[0]}; Stokes I is in the beam's S0 file")
        what = f"voltages ({components[0]})" if components[0] else "no stated STOKES_COMPONENT"
        raise NoSpectraError(path, f"it holds {what}, and not Stokes I: make a filterbank of it first")
    # The telescope writes one beam to a file. Of several, the one in the file's name is read, since results bear it.
    name = lotaas.parse_name(path.name)
    named = f"/SUB_ARRAY_POINTING_{name.sap:03}/BEAM_{name.beam:03}" if name else None
    chosen = next((dataset for dataset in intensities if dataset.parent.name == named), intensities[0])
    if len(intensities) > 1:
        advice = "for another, copy the file to that beam's name, such as L123456_SAP000_B001_S0_P000_bf.h5"
        warn(f"{path}: holds {len(intensities)} beams, of which only {chosen.parent.name} is read; {advice}")
    return chosen


def _frequencies(beam: Any, n_channels: int, path: Path) -> Floats:
    """Return the channels' centres in MHz, in the file's order."""
    axis = beam.get("COORDINATES/COORDINATE_1")
    hertz = np.ravel([] if axis is None else axis.attrs.get("AXIS_VALUES_WORLD", []))
    if len(hertz) != n_channels:
        raise InputError(path, f"it lists {len(hertz)} frequencies (AXIS_VALUES_WORLD) for {n_channels} channels")
    return np.asarray(hertz, np.float64) / 1e6


def _header(beam: Any, path: Path, frequencies: Floats, n_samples: int) -> Header:
    sample_time = number_of(beam, "SAMPLING_TIME")
    if sample_time is None:
        raise InputError(path, "its beam gives no sample time (SAMPLING_TIME)")
    is_dedispersed = text_of(beam, "DEDISPERSION") == "COHERENT"
    return Header(
        path,
        np.sort(frequencies)[::-1].copy(),
        sample_time,
        n_samples,
        start=plausible_mjd(number_of(beam.file, "OBSERVATION_START_MJD")),
        position=_position(beam),
        telescope=text_of(beam.file, "TELESCOPE") or "LOFAR",
        target=text_of(beam, "TARGETS") or text_of(beam.file, "TARGETS"),
        ascending=bool(frequencies[0] < frequencies[-1]),
        coherent_dm=plausible_dm(number_of(beam, "DISPERSION_MEASURE")) if is_dedispersed else 0.0,
        incoherent=text_of(beam, "SIGNAL_SUM") == "INCOHERENT",
    )


def _position(beam: Any) -> Position | None:
    ra, dec = number_of(beam, "POINT_RA"), number_of(beam, "POINT_DEC")
    with suppress(ValueError):
        if ra is not None and dec is not None and (ra or dec):
            return Position.wrapped(ra, dec)
    return None


def _samples_beside(path: Path, stated_name: str) -> Path:
    """Find the `.raw` file. The pair may have been renamed, and the `.h5` may be a link."""
    name = Path(stated_name).name
    for place in (path.with_suffix(".raw"), path.parent / name, path.resolve().parent / name):
        if place.is_file():
            return place
    raise InputError(path, f"its samples are in {name}, which is not beside it")
