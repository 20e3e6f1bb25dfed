"""Ways to compare stores, and to make one in the layout of format 1, which sps no longer writes."""

import zlib

import h5py
import numpy as np
from numpy.lib.recfunctions import repack_fields

import sps


def to_format_1(path):
    """Rewrite a pointing's or a survey's `sps.h5` as version 0.1 laid it out."""
    result = sps.load(path)
    beams = [result.read_beam(name) for name in result.beams] if isinstance(result, sps.Result) else []
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 1
        for name in ("search_id", "checked_search_id", "checked_format"):
            del file.attrs[name]
        for name in file:
            file[name].attrs.pop("crc32", None)
        if not beams:
            return
        records = file["beams"][()]
        for name in ("packed", "rejection", "types", "beams"):
            del file[name]
        file["beams"] = repack_fields(records[list(records.dtype.names[: records.dtype.names.index("first_byte")])])
        parts = [(beam.events.table, beam.groups, beam.events.trials, beam.pulses, beam.features) for beam in beams]
        for place, name in enumerate(("events", "event_pulse", "trials", "pulses", "features")):
            file[name] = np.concatenate([part[place] for part in parts])


def digests(result):
    """By beam, table and column, a checksum of its bytes."""
    found = {}
    for name in result.beams:
        beam = result.read_beam(name)
        tables = {"events": beam.events.table, "trials": beam.events.trials, "pulses": beam.pulses}
        found[f"{name}/groups"] = zlib.crc32(beam.groups.tobytes())
        for title, table in (tables | {"features": beam.features}).items():
            for column in table.dtype.names if len(table) else ():
                found[f"{name}/{title}/{column}"] = zlib.crc32(table[column].tobytes())
    return found
