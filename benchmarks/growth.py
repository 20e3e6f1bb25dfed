"""How time and memory grow with the input. Each case runs in a process of its own.

Usage: python benchmarks/growth.py beam|storm|pulses|raw|nights SIZE [EVENTS.npy]
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pointing import repeated

import sps
from sps.base import lotaas
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.tables import EVENT, PULSE, table_of
from sps.confirm.match_files import RawFinder
from sps.notices import collecting
from sps.pipeline.beam import search_beam
from sps.sift.beams.layout import Layout
from sps.sift.sources.candidates import BeamPulses, sift_candidates
from sps.simulate import LOTAAS
from sps.simulate.writers import sigproc_header

SETTINGS = sps.Settings(band=lotaas.BAND)
N_BEAMS, PULSES_PER_SECOND = 19, 3
FIRST_NIGHT = 58000.0  # MJD


def beam(size: int, block: str) -> Callable[[], object]:
    """A longer observation of the same sky, through all the stages of one beam."""
    given = BeamInput(Beam("long"), repeated(np.load(block), size))
    return lambda: search_beam(given, SETTINGS)


def storm(size: int, _: str = "") -> Callable[[], object]:
    """Interference that never lets up, in every trial below DM 10, so that all events are friends of friends."""
    rng, dms = np.random.default_rng(0), LOTAAS.dms[:1000]
    times = (np.arange(size // len(dms)) + rng.uniform(0, 0.5, (len(dms), size // len(dms)))).ravel() * 0.01
    snr = (5 + rng.exponential(0.1, size)).round(2)
    events = table_of(EVENT, size, time=times, dm=np.repeat(dms, size // len(dms)), snr=snr, width=0.015)

    def search() -> None:
        assert search_beam(BeamInput(Beam("storm"), events), SETTINGS).pulses["n_events"].max() > 0.99 * size

    return search


def pulses(size: int, _: str = "") -> Callable[[], object]:
    """Accepted pulses, through the comparison and into candidates. A third are in every beam, a third a pulsar's."""
    rng, count = np.random.default_rng(0), size // N_BEAMS

    def draw(n: int, dms: np.ndarray) -> np.ndarray:
        times, widths = rng.uniform(0, count / PULSES_PER_SECOND, n), rng.choice([0.002, 0.005, 0.015, 0.04], n)
        return table_of(EVENT, n, time=times, dm=rng.choice(dms, n), snr=6.5 + rng.exponential(1.5, n), width=widths)

    everywhere = draw(count // 3, LOTAAS.dms)
    beams, tables = [], []
    for number in range(N_BEAMS):
        own = np.concatenate(
            [everywhere, draw(count // 3, LOTAAS.dms), draw(count // 3, LOTAAS.dms[[500 + 400 * number]])]
        )
        events = sps.align_events(own, SETTINGS)
        beams.append(events)
        columns = {name: events.table[name] for name in EVENT.names}
        steps = {"dm_unit": columns["width"] / events.sweep, "dm_step": events.trials["step"][events.trial]}
        tables.append(table_of(PULSE, len(events.table), aligned=events.aligned, **columns, **steps))
    positions = np.array([lotaas.grid_offset(index) for index in range(N_BEAMS)]) * lotaas.GRID_SPACING

    def sift() -> None:
        layout = Layout.from_positions(positions)
        compared = sps.compare_beams(tables, beams, positions, SETTINGS)
        kept = [table[table["rejection"] == sps.Rejection.ACCEPTED] for table in compared]
        candidates, _ = sift_candidates(
            [BeamPulses("", own, LOTAAS.dms, layout, n) for n, own in enumerate(kept)], SETTINGS
        )
        assert (candidates["n_pulses"] >= count // 4).sum() == N_BEAMS

    return sift


def raw(size: int, _: str = "") -> Callable[[], object]:
    """Pointings that each find their beams' files under one `--raw`, in which every night's have the same names."""
    folder = tempfile.TemporaryDirectory()
    pointings = []
    for night in range(size):
        start = FIRST_NIGHT + night
        header = sigproc_header({"nchans": 16, "nbits": 8, "tsamp": 1e-3, "fch1": 151.0, "foff": -2.0, "tstart": start})
        inf = Inf(epoch=start, n_samples=8, sample_time=1e-3)
        pointings.append([Beam(f"beam{number}", inf) for number in range(N_BEAMS)])
        Path(folder.name, str(night)).mkdir()
        for each in pointings[-1]:
            Path(folder.name, str(night), f"{each.name}.fil").write_bytes(header + bytes(8 * 16))

    def match() -> None:
        for night, beams in enumerate(pointings):
            finder = RawFinder(beams, [folder.name])
            for each in beams:
                assert finder.find_given(each).paths == (Path(folder.name, str(night), f"{each.name}.fil"),)

    return match


def nights(size: int, _: str = "") -> Callable[[], object]:
    """One more pointing for a survey whose names tell nothing, given with all the earlier ones."""
    folder = tempfile.TemporaryDirectory()
    events, out = Path(folder.name, "events"), Path(folder.name, "out")
    events.mkdir()

    def add(numbers: range) -> sps.Survey:
        for night in numbers:
            rows = "".join(f"night {night},{10 + night},20,{second},0.01\n" for second in (1, 3, 7))
            (events / f"{night}.csv").write_text("pointing,dm,snr,time,width (s)\n" + rows)
        with collecting():
            return sps.search(events, out, config=SETTINGS, plots=False, jobs=1)

    def add_one() -> None:
        assert add(range(size, size + 1)).n_reused == size
        folder.cleanup()

    add(range(size))
    return add_one


def peak_bytes() -> int:
    """Linux's `ru_maxrss` starts at the size of the parent."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(case: str, size: str, *files: str) -> None:
    """Prints processor seconds, and the bytes by which the input and the work raised the peak of resident memory."""
    search_beam(BeamInput(Beam("warm"), table_of(EVENT, 9, time=1, dm=np.arange(9), snr=9, width=1)), SETTINGS)
    idle = peak_bytes()
    job = {"beam": beam, "storm": storm, "pulses": pulses, "raw": raw, "nights": nights}[case](int(size), *files)
    start = time.process_time()
    job()
    print(time.process_time() - start, peak_bytes() - idle)


if __name__ == "__main__":
    main(*sys.argv[1:])
