"""A simulated LOTAAS pointing of 222 beams, laid out as the survey's pipeline leaves it.

Usage: python benchmarks/pointing.py FOLDER

Every beam holds the same interference, at one of a few gains, and beam 30 of SAP 0 a pulsar too. Each kind of beam is
compressed once, as a gzip member of its own, since compressing 2 GB of text would take longer than the benchmarks.
"""

import gzip
import math
import sys
import tarfile
from pathlib import Path

import numpy as np

from sps.base import lotaas
from sps.base.sky import Position
from sps.base.tables import EventTable
from sps.simulate import LOTAAS
from sps.simulate.whole_beam import default_duration, simulate_beam
from sps.simulate.writers import BeamDescription, inf_text, singlepulse_text, write_bytes

EVENTS_PER_BEAM = 130_000
GAINS = (0.94, 0.98, 1.02, 1.06)
PULSAR_BEAM = lotaas.Name(900001, 0, 30)
BLOCK = default_duration(LOTAAS) / 2  # seconds


def interference() -> EventTable:
    return simulate_beam(LOTAAS, np.random.default_rng(1), BLOCK, 0, 0, 6)[0].events


def repeated(events: EventTable, n_events: int) -> EventTable:
    """Blocks of the events one after another, in order of DM and time, cut off where there are enough."""
    n_copies = math.ceil(n_events / len(events))
    copies = np.tile(events, n_copies)
    copies["time"] += np.repeat(BLOCK * np.arange(n_copies), len(events))
    copies = copies[np.argsort(copies["time"], kind="stable")[:n_events]]
    return copies[np.argsort(copies["dm"], kind="stable")]


def write_pointing(folder: Path, rfi: EventTable) -> None:
    rng = np.random.default_rng(0)
    common = repeated(rfi, EVENTS_PER_BEAM)
    duration = float(common["time"].max()) + 1
    pulsar = simulate_beam(LOTAAS.trials(2000, 2600), rng, BLOCK, 1, 0, 0)[0].events
    bodies = [_body(_at_gain(common, gain, rng)) for gain in GAINS]
    for sap in range(3):
        for beam in range(lotaas.SURVEY.grid.stop):
            name = lotaas.Name(PULSAR_BEAM.observation, sap, beam)
            size, body = _body(np.append(common, pulsar)) if name == PULSAR_BEAM else bodies[beam % len(bodies)]
            inf = inf_text(BeamDescription(str(name), duration, "LOFAR", _position(sap, beam)), LOTAAS).encode()
            head = _entry(f"{name}.inf", len(inf)) + _padded(inf) + _entry(f"{name}.singlepulse", size)
            path = folder / f"L{name.observation}/SAP{sap}/{name}/BEAM{beam}_sift/sp/{name}_singlepulse.tgz"
            write_bytes(path, gzip.compress(head) + body)


def _at_gain(events: EventTable, gain: float, rng: np.random.Generator) -> EventTable:
    events = events.copy()
    events["snr"] = 5 + abs((events["snr"] - 5) * gain + rng.normal(0, 0.05, len(events)))
    return events


def _body(events: EventTable) -> tuple[int, bytes]:
    """The length of the events' text, and the compressed end of a tarball that starts with it."""
    # The survey's pipeline joins the files of its calls in no order of DM.
    order = np.lexsort((events["time"], events["dm"], -(events["dm"] // 2.53 % 5)))
    text = singlepulse_text(events[order], LOTAAS, with_sampling=True).encode()
    return len(text), gzip.compress(_padded(text) + bytes(2 * tarfile.BLOCKSIZE), 6)


def _entry(name: str, size: int) -> bytes:
    entry = tarfile.TarInfo(name)
    entry.size = size
    return entry.tobuf(tarfile.USTAR_FORMAT)


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % tarfile.BLOCKSIZE)


def _position(sap: int, beam: int) -> Position:
    outer = 8 * math.sin(beam * math.pi / 6), 8 * math.cos(beam * math.pi / 6)
    east, north = lotaas.SURVEY.offset(beam) or ((0, 0) if beam == lotaas.SURVEY.incoherent else outer)
    dec = 20 + 3.8 * sap + north * lotaas.GRID_SPACING
    return Position(180 + east * lotaas.GRID_SPACING / math.cos(math.radians(dec)), dec)


if __name__ == "__main__":
    write_pointing(Path(sys.argv[1]), interference())
