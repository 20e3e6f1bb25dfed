"""Time and peak memory for one pulse of DM 550, a 60 s sweep, in a 20 GB LOTAAS filterbank; beside `your`'s.

Usage: python benchmarks/raw.py

The file is sparse: only the 100 s around the pulse hold data, and take 0.5 GB of the temporary folder.
"""

import multiprocessing
import resource
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sps.base import lotaas
from sps.confirm import waterfalls
from sps.confirm.refit import Sought, measure_pulse
from sps.io.raw.observation import open_raw
from sps.physics import dispersion_delay

TIME, DM, WIDTH, SNR = 1800.0, 550.0, 0.06, 25
SIZE, NOISE = 20 * 10**9, 16
FREQUENCIES = np.linspace(lotaas.BAND.high, lotaas.BAND.low, lotaas.N_CHANNELS)


def write_file(path: Path) -> None:
    def word(text: str) -> bytes:
        return struct.pack("<i", len(text)) + text.encode()

    integers = {"nchans": lotaas.N_CHANNELS, "nbits": 8, "nifs": 1}
    reals = {"tsamp": lotaas.SAMPLE_TIME, "fch1": FREQUENCIES[0], "foff": np.diff(FREQUENCIES)[0], "tstart": 58000.0}
    fields = [word(key) + struct.pack("<i", value) for key, value in integers.items()]
    fields += [word(key) + struct.pack("<d", value) for key, value in reals.items()]
    arrivals = (TIME + dispersion_delay(DM, FREQUENCIES, FREQUENCIES[0])) / lotaas.SAMPLE_TIME
    n_wide, rng, first = WIDTH / lotaas.SAMPLE_TIME, np.random.default_rng(0), round((TIME - 20) / lotaas.SAMPLE_TIME)
    height = np.float32(SNR / np.sqrt(n_wide * lotaas.N_CHANNELS))
    with path.open("wb") as file:
        file.write(b"".join([word("HEADER_START"), *fields, word("HEADER_END")]))
        file.seek(first * lotaas.N_CHANNELS, 1)
        for start in range(first, first + round(100 / lotaas.SAMPLE_TIME), 1000):
            lit = abs(np.arange(start, start + 1000)[:, None] - arrivals) < n_wide / 2
            block = rng.standard_normal(lit.shape, np.float32) + height * lit
            file.write((block * NOISE + 128.5).astype(np.uint8).tobytes())
        file.truncate(SIZE)


def check(path: Path) -> str:
    return f"S/N {measure_pulse(open_raw(path), Sought(TIME, DM, WIDTH)).snr:.1f} of {SNR}"


def waterfall(path: Path) -> str:
    return str(waterfalls.dedispersed(open_raw(path), TIME, DM, WIDTH).data.shape)


def sheet(path: Path) -> str:
    cuts = waterfalls.dedispersed, waterfalls.dispersed, waterfalls.dm_time_plane
    return " ".join(str(cut(open_raw(path), TIME, DM, WIDTH).data.shape) for cut in cuts)


def fetch(path: Path) -> str:
    return " ".join(str(image.shape) for image in waterfalls.fetch_arrays(open_raw(path), TIME, DM, WIDTH))


def your_waterfall(path: Path) -> str:
    from your.candidate import Candidate

    candidate = Candidate(str(path), dm=DM, tcand=TIME, width=round(WIDTH / lotaas.SAMPLE_TIME))
    candidate.get_chunk()
    candidate.dedisperse()
    return str(candidate.dedispersed.shape)


def timed(job: Callable[[Path], str], path: Path) -> tuple[float, float, str]:
    """Processor seconds, peak MB of the process, and what the job made."""
    start = time.process_time()
    made = job(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.process_time() - start, peak, made


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.fil"
        write_file(path)
        for job in (check, waterfall, sheet, fetch, *([your_waterfall] if find_spec("your") else [])):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds, peak, made = fresh.submit(timed, job, path).result()
            print(f"{job.__name__:15} {seconds:6.2f} s {peak:6.0f} MB   {made}")


if __name__ == "__main__":
    main()
