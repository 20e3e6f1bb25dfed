"""Have the installed release write the files that its users would keep, into a new folder of fixtures/releases.

Run it once, at a release: `python release_files.py FOLDER`. It uses only public names, which every release has.
"""

import gzip
import pickle
import shutil
import struct
import subprocess
import sys
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np

import sps
from sps.physics import Band
from sps.simulate import Instrument, Trait, simulate_cutout

WRITTEN_IN = Path("/tmp/sps-release")  # pickles name their folders in full, so the tests must know where those were
BAND = (119.43, 151.06)
SWEEP = 0.10907  # seconds across that band, for each unit of DM
SAMPLE_TIME = 0.0005
PERIOD = 1.7
PULSAR_TURNS = (3, 7, 8, 15, 24, 31)


def write_events(path, dm, brightest):
    """A pulsar's six pulses, and three blips of a narrow-band transmitter, whose S/N is the same at every DM."""
    offsets = np.arange(-40, 41) / 100
    smear = np.hypot(1, offsets / 0.09)
    rows = []
    for rank, turn in enumerate(PULSAR_TURNS):
        snrs = (brightest - rank) / smear**0.5
        rows += zip(dm + offsets, snrs, PERIOD * turn - SWEEP / 2 * offsets, np.rint(20 * smear), strict=True)
    dms = dm + np.arange(-150, 151, 2) / 100
    for time in (70, 80, 90):
        snrs = 9 + np.random.default_rng(time).normal(0, 0.3, len(dms))
        rows += zip(dms, snrs, time - SWEEP / 5 * (dms - dm), np.full(len(dms), 20), strict=True)
    lines = [
        f"{dm:7.2f} {snr:7.2f} {sample * SAMPLE_TIME:13.6f} {sample:10d} {width:7.0f}\n"
        for dm, snr, time, width in sorted(rows)
        if snr > 5 and (sample := round(time / SAMPLE_TIME))
    ]
    Path(path).write_text("# DM      Sigma      Time (s)     Sample    Downfact\n" + "".join(lines))


def write_filterbank(path):
    """Eight seconds of noise in 32 channels, with a burst at DM 200."""

    def word(text):
        return struct.pack("<i", len(text)) + text.encode()

    frequencies = 1500.0 - 8 * np.arange(32)
    data = np.random.default_rng(0).standard_normal((8000, 32))
    for channel, delay in enumerate(200 / 2.41e-4 * (frequencies**-2 - 1500.0**-2)):
        data[3000 + round(1000 * delay) :][:4, channel] += 2
    keys = {"nchans": 32, "nbits": 8, "nifs": 1, "tstart": 60000.0, "tsamp": 0.001, "fch1": 1500.0, "foff": -8.0}
    header = b"".join(
        word(key) + struct.pack("<i" if type(value) is int else "<d", value) for key, value in keys.items()
    )
    Path(path).write_bytes(
        word("HEADER_START") + header + word("HEADER_END") + (10 * data + 100).astype("u1").tobytes()
    )


def run(line):
    subprocess.run([sys.executable, "-m", "sps", *line.split()], check=True)


def label_table(exported, labelled):
    """Fill in an exported table's classes as a user would: the pulsar's pulses are sources, and the rest are not."""
    header, rows = Path(exported).read_text().split("@data\n")
    names = [line.split()[1] for line in header.splitlines() if line.startswith("@attribute")]
    pulses = sps.load("result").read_beam("L100001_SAP0_BEAM12")
    times = pulses.pulses["time"][pulses.features["pulse"]]
    rows = "".join(f"{row[:-1]}{int(time < 60)}\n" for row, time in zip(rows.splitlines(), times, strict=True))
    Path(f"{labelled}.arff").write_text(f"{header}@data\n{rows}")
    Path(f"{labelled}.csv").write_text(",".join(names) + "\n" + rows)


def label_rows(table, labelled):
    header, *rows = Path(table).read_text().splitlines()
    Path(labelled).write_text(f"{header},label\n" + "".join(f"{row},source\n" for row in rows))


def stored_files():
    """Write a result, and labels and feature tables on it. Return what to keep."""
    write_events("L100001_SAP0_BEAM12.singlepulse", 30, 16)
    run("L100001_SAP0_BEAM12.singlepulse --band 119.43 151.06 -o result --no-plots --jobs 1")
    run("export result --to arff")
    label_table("result/features.arff", "features")
    label_rows("result/candidates.csv", "candidate_labels.csv")
    label_rows("result/pulses.csv", "pulse_labels.csv")
    return ["result/sps.h5", "features.arff", "features.csv", "candidate_labels.csv", "pulse_labels.csv"]


def injection_folder():
    write_filterbank("obs.fil")
    run("inject obs.fil --count 4 --snr 20 30 --dm 100 300 --dm-range 0 400 -o injected --no-plots --jobs 1")
    return [*Path("injected").rglob("*.h5"), "injected/injections.csv"]


def pickles():
    """Pickle an object of every public class. Beside each goes, as plain data, what it answered in this release."""
    write_events("L100002_SAP0_BEAM12.singlepulse", 30, 18)
    lists = sorted(map(str, Path().glob("*.singlepulse")))
    options = {"band": BAND, "jobs": 1, "plots": False}
    Path("2020-01-01-00:00:00_01.cand").write_text("25.0 100000 6.4 4 120 300.5 40 99990 100010\n")  # of Heimdall
    results = {
        "result": sps.search(lists[0], **options),
        "result with a folder": sps.search(lists[0], out="searched", **options),
        "loaded result": sps.load("result"),
        "result with warnings": with_warnings(lists[0]),
        "clustered result": sps.search("2020-01-01-00:00:00_01.cand", position=(10, -20), **options),
        "raw result": sps.search("obs.fil", dm_range=(0, 400), jobs=1, plots=False),
        "survey": sps.search(lists, **options),
        "survey with a folder": sps.search(lists, out="survey", **options),
        "loaded survey": sps.load("survey"),
    }
    pairs = {name: (found, pulses_by_beam(found)) for name, found in results.items()}

    beam = results["result"].read_beam("L100001_SAP0_BEAM12")
    settings = sps.Settings(band=BAND, min_snr=7)
    fit = sps.find_period(PERIOD * np.array(PULSAR_TURNS), errors=0.005)
    rng = np.random.default_rng(0)
    labels = rng.random(3000) < 0.3
    rows = rng.normal(size=(3000, 3)) + np.outer(labels, [3, 1, 0])
    tree = sps.GaussianHellingerTree().fit(rows, labels)
    instrument = Instrument.from_trials(Band(1214, 1537), np.arange(0, 100, 2.0), 1e-3, 0.04)
    cutout = simulate_cutout(instrument, rng, pulses=True, interference=False)
    pairs |= {
        "beam": (beam, beam.pulses["snr"].tolist()),
        "events": (sps.align_events(beam.events.table, settings), beam.groups.tolist()),
        "settings": (settings, None),
        "period": (fit, None),
        "tree": (tree, (rows[:20].tolist(), tree.predict_proba(rows[:20]).tolist())),
        "new tree": (sps.GaussianHellingerTree(grace_period=50), None),
        "rejections": (list(sps.Rejection), [reason.name for reason in sps.Rejection]),
        "traits": (list(Trait), [trait.name for trait in Trait]),
        "cutout": (cutout, len(cutout.events)),
    }
    errors = [sps.SpsError("no"), sps.InputError("a.inf", "too short", 3), sps.SpsWarning("a guess"), *raised_errors()]
    pairs["errors"] = errors, [str(error) for error in errors]
    # Each is pickled by itself, so that one which no longer loads does not hide the rest.
    data = pickle.dumps({name: (pickle.dumps(value), answer) for name, (value, answer) in pairs.items()})
    Path("pickles.gz").write_bytes(gzip.compress(data, mtime=0))
    return ["pickles.gz", "searched/sps.h5", *Path("survey").rglob("sps.h5")]


def with_warnings(events):
    """Search with no band, and beside a file that cannot be read."""
    Path("L100001_SAP0_BEAM13.singlepulse").write_text("30.00 no events here\n")
    with warnings.catch_warnings(action="ignore"):
        return sps.search([events, "L100001_SAP0_BEAM13.singlepulse"], position=(10, -20), jobs=1, plots=False)


def pulses_by_beam(found):
    """The S/N and the rejection of every pulse, by pointing and beam."""
    return {
        (name, beam): result.read_beam(beam).pulses[["snr", "rejection"]].tolist()
        for name, result in found.pointings.items()
        for beam in result.beams
    }


def raised_errors():
    """Errors of the subclasses that a user's `except sps.SpsError` catches."""
    Path("empty").mkdir()
    options = {"band": BAND, "jobs": 1, "plots": False}
    earlier = sps.search("L100001_SAP0_BEAM12.singlepulse", out="replaced", **options)
    sps.search("L100001_SAP0_BEAM12.singlepulse", out="replaced", time_range=(0, 30), **options)
    for call in (lambda: sps.search("empty"), lambda: earlier.read_beam(earlier.beams[0])):
        try:
            call()
        except sps.SpsError as error:
            yield error


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    WRITTEN_IN.mkdir()
    with chdir(WRITTEN_IN):
        kept = stored_files()
        if hasattr(sps, "plot"):  # the first release had no raw search, and promised nothing of pickles
            kept += injection_folder() + pickles()
        for path in kept:
            (target / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / path)
    shutil.rmtree(WRITTEN_IN)
