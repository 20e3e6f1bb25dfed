"""Raw files for tests, written from the formats' definitions and with none of the package's code."""

import struct

import h5py
import numpy as np
from astropy.io import fits

START = 58000.25
LOW_BAND = np.linspace(151.0, 119.5, 64)


def word(text):
    return struct.pack("<i", len(text)) + text.encode()


def sigproc_header(extra=b"", **keys):
    """A key set to None is left out."""
    usual = {"nchans": 16, "nbits": 8, "tsamp": 1e-3, "fch1": 1500.0, "foff": -4.0, "tstart": START}
    body = b""
    for key, value in (usual | keys).items():
        if isinstance(value, str):
            body += word(key) + word(value)
        elif value is not None:
            body += word(key) + struct.pack("b" if key == "signed" else "<i" if isinstance(value, int) else "<d", value)
    return word("HEADER_START") + body + extra + word("HEADER_END")


def packed(values, bits, bit_order):
    digits = np.ravel(values).astype(np.int64)[:, None] >> np.arange(bits)[:: 1 if bit_order == "little" else -1] & 1
    return np.packbits(digits.astype(np.uint8).ravel(), bitorder=bit_order).tobytes()


def write_filterbank(path, values, nbits=32, **keys):
    """`values` is (time, channel) or (time, IF, channel), in the file's order."""
    shape = {"nchans": values.shape[-1], "nifs": values.shape[1] if values.ndim == 3 else None}
    dtype = {8: "u1", 16: "<u2", 32: "<f4"}.get(nbits)
    data = values.astype(dtype).tobytes() if dtype else packed(values, nbits, "little")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(sigproc_header(nbits=nbits, **shape | keys) + data)
    return path


def write_psrfits(
    path, values, bits=8, *, frequencies=None, rows=None, primary=None, cells=None, byte_order=None, **keys
):
    """`values` is (row, time, polarisation, channel); `rows` numbers the rows; `cells` are more columns.

    With a `byte_order`, wide samples go into a column of bytes.
    """
    n_rows, length, n_polarisations, n_channels = values.shape
    dtype = {8: "u1", 16: ">i2", 32: ">f4"}.get(bits)
    data = values.astype(dtype).tobytes() if dtype else packed(values, bits, "big")
    letter = {16: "I", 32: "E"}.get(bits, "B")
    if byte_order:
        data, letter = values.astype(byte_order + dtype[1:]).tobytes(), "B"
    data = np.frombuffer(data, np.uint8 if letter == "B" else dtype).reshape(n_rows, -1)
    frequencies = 1500.0 - 4 * np.arange(n_channels) if frequencies is None else frequencies
    rows = np.arange(n_rows) if rows is None else np.array(rows)
    cells = {"DAT_FREQ": np.tile(frequencies, (n_rows, 1)), **(cells or {})}
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("OFFS_SUB", "1D", array=(rows + 0.5) * length * 1e-3),
            *(fits.Column(name, f"{cell[0].size}E", array=cell.reshape(n_rows, -1)) for name, cell in cells.items()),
            fits.Column("DATA", f"{data.shape[1]}{letter}", array=data),
        ],
        name="SUBINT",
    )
    table.header.update({"TBIN": 1e-3, "NCHAN": n_channels, "NPOL": n_polarisations, "NBITS": bits, "NSBLK": length})
    table.header.update(keys)
    first = fits.PrimaryHDU()
    first.header.update({"OBS_MODE": "SEARCH", "STT_IMJD": 58000, "STT_SMJD": 21600, "STT_OFFS": 0.0} | (primary or {}))
    fits.HDUList([first, table]).writeto(path, overwrite=True)
    return path


def write_lofar(path, values, frequencies=None, *, component="I", dtype="<f4", external=True, **attributes):
    """`values` is (time, channel), lowest frequency first; `attributes` are the beam's."""
    frequencies = 120.0 + 0.5 * np.arange(values.shape[1]) if frequencies is None else frequencies
    with h5py.File(path, "w") as file:
        file.attrs.update(TELESCOPE="LOFAR", OBSERVATION_START_MJD=START, TARGETS=["field"])
        beam = file.create_group("SUB_ARRAY_POINTING_001/BEAM_013")
        beam.attrs.update({"SAMPLING_TIME": 1e-3, "POINT_RA": 90.0, "POINT_DEC": 23.0} | attributes)
        beam.create_group("COORDINATES/COORDINATE_1").attrs["AXIS_VALUES_WORLD"] = 1e6 * frequencies
        if external:
            values.astype(dtype).tofile(path.with_suffix(".raw"))
            place = [(path.with_suffix(".raw").name, 0, h5py.h5f.UNLIMITED)]
            stokes = beam.create_dataset("STOKES_0", values.shape, dtype, external=place)
        else:
            stokes = beam.create_dataset("STOKES_0", data=values.astype(dtype))
        stokes.attrs["STOKES_COMPONENT"] = component
    return path


def write_breakthrough(path, values, options=None, **keys):
    """`values` is (time, IF, channel); `options` are those of the dataset, such as its compression."""
    usual = {"tsamp": 1e-3, "fch1": 1500.0, "foff": -4.0, "tstart": START, "nchans": values.shape[2], "nbits": 32}
    with h5py.File(path, "w") as file:
        file.attrs.update(CLASS=np.bytes_("FILTERBANK"), VERSION="1.0")
        file.create_dataset("data", data=values, **(options or {})).attrs.update(usual | keys)
    return path


def write_mask(path, n_channels, lowest, length, per_interval, channels=(), intervals=(), sample_time=1e-3):
    """Channels count from the lowest frequency."""
    numbers = [n_channels, len(per_interval), length, len(channels), *channels, len(intervals), *intervals]
    numbers += [len(masked) for masked in per_interval]
    numbers += [channel for masked in per_interval if len(masked) < n_channels for channel in masked]
    head = struct.pack("<6d", 10, 4, START, length * sample_time, lowest, 4.0)
    path.write_bytes(head + np.array(numbers, "<i4").tobytes())
    return path


def noise(duration, frequencies=LOW_BAND, sample_time=1e-3, seed=0):
    return np.random.default_rng(seed).standard_normal((round(duration / sample_time), len(frequencies)), np.float32)


def inject(data, time, dm, width, snr, frequencies=LOW_BAND, sample_time=1e-3, spectrum=1.0):
    """Add a top-hat centred on `time` in the top channel, of this S/N in the plain sum of all channels."""
    n_wide = round(width / sample_time)
    spectrum = np.broadcast_to(spectrum, len(frequencies))
    heights = snr * np.sqrt(len(frequencies) / n_wide) * spectrum / spectrum.sum()
    delays = dm / 2.41e-4 * (frequencies**-2 - frequencies[0] ** -2)
    for channel, delay in enumerate(delays):
        first = round((time + delay - width / 2) / sample_time)
        data[max(first, 0) : max(first + n_wide, 0), channel] += heights[channel]
    return data


def write_low_band(path, data, **keys):
    return write_filterbank(path, data, fch1=151.0, foff=-0.5, **keys)
