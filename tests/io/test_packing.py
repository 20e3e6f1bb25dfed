"""Format 2 gives back every bit, both to sps and to the reader in docs/store.md, which shares no code with it."""

import gzip
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from conftest import ROOT
from numpy.lib.recfunctions import repack_fields
from synthetic import BAND, pulse, scene

import sps
from sps.base.beam import Beam, BeamInput
from sps.base.events import Events
from sps.base.result import BeamStore, BeamSummary
from sps.base.tables import ACCEPTED, CANDIDATE, EVENT, PLAN, PULSE, table_of
from sps.io.results import store
from sps.io.results.packed_beam import LazyBeam, Reader, Writer
from sps.io.results.packing import pack_beam
from sps.notices import collecting
from sps.pipeline.beam import search_beam

SAMPLE = 0.00049152
ODD = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, -1.5, 5e-324, 1e-40, 3e9, 1e25, 1e38]


@pytest.fixture(scope="module")
def manual():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/store.md").read_text(), re.DOTALL)[:2]:
        exec(code, names)
    return names


def tables_of(beam):
    return {
        "trials": beam.events.trials,
        "events": beam.events.table,
        "groups": beam.groups,
        "pulses": beam.pulses,
        "features": beam.features,
    }


def bits_of(tables):
    return {name: (rows.astype("i4") if name == "groups" else rows).tobytes() for name, rows in tables.items()}


def check_round_trip(beams, folder, manual):
    """Store some beams as they are, and return the size of the file."""
    firsts = np.cumsum([0, *(len(beam.pulses) for beam in beams)])
    summaries = [
        BeamSummary(Beam(str(number)), beam.events.sweep, len(beam.events.table), len(beam.pulses), int(firsts[number]))
        for number, beam in enumerate(beams)
    ]
    ids = np.flatnonzero(np.concatenate([beam.pulses["rejection"] for beam in beams]) == sps.Rejection.ACCEPTED)
    accepted = table_of(ACCEPTED, len(ids), id=ids)
    held = BeamStore(tuple(summaries), beams.__getitem__)
    store.write_store(sps.Result(table_of(CANDIDATE, 0), sps.Settings(jobs=1), {}, None, accepted, held), folder)
    loaded = sps.load(folder)
    with h5py.File(folder / "sps.h5") as file, np.errstate(all="ignore"):
        for number, beam in enumerate(beams):
            assert bits_of(tables_of(loaded.store.read(number))) == bits_of(tables_of(beam)), number
            assert bits_of(manual["read_beam"](file, number)) == bits_of(tables_of(beam)), number
    chunks = list(store.pulse_chunks(folder))
    assert all(map(len, chunks))
    assert b"".join(chunk.tobytes() for chunk in chunks) == b"".join(beam.pulses.tobytes() for beam in beams)
    for events, beam in zip(store.beam_events(folder, range(len(beams))), beams, strict=True):
        assert events.table.tobytes() == beam.events.table.tobytes()
    return (folder / "sps.h5").stat().st_size


def as_presto_prints(seed, n_noise=3000):
    rng = np.random.default_rng(seed)
    noise = table_of(EVENT, n_noise, time=rng.uniform(0, 3600, n_noise), dm=rng.integers(0, 5000, n_noise) / 100)
    noise["snr"], noise["width"] = 5 + rng.exponential(0.2, n_noise), rng.choice([1, 2, 3, 6, 30], n_noise) * SAMPLE
    events = np.concatenate([noise, pulse(100, 30, 20), pulse(900, 12, 11)])
    events["time"] = [float(f"{time:.6f}") for time in np.rint(events["time"] / SAMPLE) * SAMPLE]
    events["dm"], events["snr"] = events["dm"].round(2), events["snr"].round(2)
    return events


def searched(events, sample_time=SAMPLE, beam=None, **options):
    dms = np.unique(events["dm"])
    plan = table_of(PLAN, len(dms), dm=dms, sample_time=sample_time)
    with collecting():
        return search_beam(BeamInput(beam or Beam("a"), events, plan), sps.Settings(band=BAND, **options))


@pytest.fixture(scope="module")
def beams():
    rng = np.random.default_rng(0)
    presto = as_presto_prints(0)
    n_rows = 6000  # more than the lists of S/N and of width hold
    unrounded = table_of(EVENT, n_rows, **{name: rng.uniform(5, 50, n_rows) for name in EVENT.names})
    unrounded["width"] /= 1000
    negative = presto.copy()
    negative["time"] -= 500
    negative["dm"] -= 20
    return [
        searched(presto),
        searched(presto, sample_time=np.nan),
        searched(presto, sample_time=SAMPLE * 1.00001),
        searched(presto, time_reference="bottom"),
        searched(presto, mpi_block=512),
        searched(presto, dm_range=(30, 30.001)),
        searched(presto, min_event_snr=1000),
        searched(presto[:0]),
        searched(presto[:3]),
        searched(negative),
        searched(unrounded, beam=Beam("a", clustered=True)),
        searched(scene(pulse(100, 30, 20), seed=1), preset="paper"),
    ]


def test_beams_of_every_kind_come_back_bit_for_bit(beams, tmp_path, manual):
    check_round_trip(beams, tmp_path, manual)
    assert [pack_beam(beam).data[0] for beam in beams[:5] + beams[-3:]] == [1] * 8, "these were to be packed"


def test_the_trials_in_some_ranges_of_dm_come_back_alone(beams):
    rng = np.random.default_rng(0)
    for beam in beams:
        trials, events, packed = beam.events.trials, beam.events.table, pack_beam(beam)
        for n_ranges in (0, 1, 30):
            ranges = rng.integers(-2100, 5100, (n_ranges, 1)) / 100 + [0, rng.choice([0, 0.3, 30])]
            is_wanted = [
                ((dm[:, None] >= ranges[:, 0]) & (dm[:, None] <= ranges[:, 1])).any(axis=1)
                for dm in (trials["dm"], events["dm"])
            ]
            part = packed.events_within(ranges)
            assert part.trials["dm"].tolist() == trials["dm"][is_wanted[0]].tolist()
            assert part.table.tobytes() == events[is_wanted[1]].tobytes()
            assert part.aligned.tolist() == beam.events.aligned[is_wanted[1]].tolist()


def test_no_value_is_too_odd_to_come_back(tmp_path, manual):
    """Odd values go into every column in turn, although no search would leave them there."""
    rng = np.random.default_rng(0)
    sound = searched(as_presto_prints(1, 100), dm_range=(29, 31))
    sound = replace(sound, features=repack_fields(sound.features[["pulse", "snr"]]))
    beams = [replace(sound, events=replace(sound.events, sweep=sweep)) for sweep in ODD]
    for name, table in tables_of(sound).items():
        for column in table.dtype.names or [...]:
            is_float = table[column].dtype.kind == "f"
            for value in (ODD if name in ("events", "trials") else ODD[:1]) if is_float else [1, 100]:
                changed = tables_of(sound) | {name: table.copy()}
                with np.errstate(over="ignore"):
                    changed[name][column][rng.integers(len(table), size=2)] = value
                events = Events(changed.pop("events"), changed.pop("trials"), sound.events.sweep)
                beams.append(replace(sound, events=events, **changed))
    check_round_trip(beams, tmp_path, manual)
    assert 0.5 < np.mean([pack_beam(beam).data[0] for beam in beams]) < 0.9, "both kinds were to be tried"


@pytest.mark.parametrize("length", [1, 2, 7, 8, 9, 255, 256, 257, 40_000])
def test_columns_of_any_size_and_variety_come_back(length, manual):
    rng = np.random.default_rng(length)
    kinds = [
        (f"{kind}_{n_values}", kind) for kind in ("u1", "i2", "f4", "f8") for n_values in (1, 2, 40, 17_000, 10**6)
    ]
    table = np.zeros(length, kinds)
    for name, kind in kinds:
        values = np.frombuffer(rng.bytes(8 * min(int(name[3:]), 10 * length)), kind)[: int(name[3:])]
        table[name] = values[rng.integers(len(values), size=length)]
    numbers = [rng.integers(2**bits, size=min(length, 300), dtype=np.uint64) for bits in range(57)]
    writer = Writer()
    writer.table(table)
    for each in numbers:
        writer.numbers(each)
    data = np.concatenate(writer.pieces)
    reader, stream = Reader(data), manual["Stream"](data)
    assert (
        reader.table(np.zeros_like(table)).tobytes() == stream.table(length, table.dtype).tobytes() == table.tobytes()
    )
    for each in numbers:
        assert reader.numbers(len(each), np.uint64).tolist() == stream.numbers(len(each)).tolist() == each.tolist()
    assert len(reader.rest) == len(stream.data) == 0


def test_a_column_that_pulses_gain_later_is_kept_and_one_that_they_lacked_is_unknown():
    beam = searched(as_presto_prints(2, 300))
    names = [name for name in PULSE.names if name != "lit_share"]
    other = table_of(np.dtype([*((name, PULSE[name]) for name in names), ("later", "f4")]), len(beam.pulses))
    other[names] = beam.pulses[names]
    pulses = LazyBeam.of(beam.beam, pack_beam(replace(beam, pulses=other))).pulses
    assert pulses.dtype == PULSE
    assert np.isnan(pulses["lit_share"]).all()
    assert all(pulses[name].tobytes() == beam.pulses[name].tobytes() for name in names)


def test_changing_a_beams_events_does_not_change_its_pulses():
    beam = searched(as_presto_prints(2, 300))
    lazy = LazyBeam.of(beam.beam, pack_beam(beam))
    lazy.events.table["snr"] = 99
    assert lazy.pulses.tobytes() == beam.pulses.tobytes()
    assert replace(lazy, pulses=beam.pulses[:1]).packed is None


def test_garbled_bytes_raise_an_error_or_give_rows():
    """They never make a kernel read or write outside its arrays, which the build with bounds checks would show."""
    packed = pack_beam(searched(as_presto_prints(3, 100), dm_range=(29, 31)))
    rng = np.random.default_rng(0)
    for size in rng.integers(len(packed.data) - 8, size=100):
        with pytest.raises((ValueError, sps.InputError), match=r"packed beam|does not unpack"):
            replace(packed, data=packed.data[:size].copy()).tables()
    n_refused = 0
    for place in range(0, len(packed.data), 7):
        data = packed.data.copy()
        data[place] ^= rng.integers(1, 256, dtype=np.uint8)
        try:
            with np.errstate(all="ignore"):
                assert len(replace(packed, data=data).tables()[1]) == packed.shape.n_events
        except (ValueError, sps.InputError):
            n_refused += 1
    assert n_refused > 10


def test_one_changed_bit_is_reported_and_costs_only_its_beam(tmp_path):
    sps.search({name: as_presto_prints(0, 300) for name in "ab"}, tmp_path, band=BAND, plots=False, jobs=1)
    with h5py.File(tmp_path / "sps.h5", "r+") as file:
        file["packed"][500] ^= 1
    result = sps.load(tmp_path)
    with pytest.raises(sps.InputError, match=r"sps\.h5: damaged.*beam a fail their checksum"):
        result.read_beam("a")
    assert len(result.read_beam("b").pulses) == result.store.summary("b").n_pulses


def test_the_file_has_the_reasons_that_later_stages_gave(tmp_path, manual):
    beams = {str(number): scene(pulse(100, 30, 20), seed=number) for number in range(9)}
    beams["0"] = scene(pulse(100, 30, 20), pulse(200, 50, 20))
    result = sps.search(beams, tmp_path, band=BAND, plots=False, jobs=1)
    with h5py.File(tmp_path / "sps.h5") as file:
        reasons = file["rejection"][()]
        assert h5py.check_enum_dtype(file["rejection"].dtype)["many_beams"] == sps.Rejection.MANY_BEAMS
        pulses = manual["read_beam"](file, 0)["pulses"]
    assert np.flatnonzero(reasons == 0).tolist() == result.pulses["id"].tolist()
    assert pulses[pulses["rejection"] == 0]["time"].tolist() == [200]
    assert {reason: count for reason, count in enumerate(np.bincount(reasons)) if reason and count} == result.removed
    assert result.removed[sps.Rejection.MANY_BEAMS] == 9


def test_noise_takes_less_room_than_its_gzipped_text():
    """Nearly every event of noise is a pulse of its own, which is the dearest kind."""
    beam = searched(as_presto_prints(4, 20_000))
    rows = beam.events.table.tolist()
    text = "".join(
        f"{dm:7.2f} {snr:7.2f} {time:13.6f} {round(time / SAMPLE):10d}     {round(width / SAMPLE):3d}\n"
        for time, dm, snr, width in rows
    )
    packed = pack_beam(beam)
    assert len(beam.pulses) > 0.9 * len(rows)
    assert len(packed.data) + len(packed.reasons) < len(gzip.compress(text.encode(), 6))


@pytest.mark.parametrize(
    ("name", "band"), [("mwa/1099414416.singlepulse", (170, 200)), ("palfa/palfa.singlepulse", (1214, 1537))]
)
def test_real_events_come_back_and_take_about_the_room_of_their_gzipped_text(shared, tmp_path, manual, name, band):
    path = shared / "real" / name
    with collecting():
        result = sps.search(path, band=band, jobs=1)
    size = check_round_trip([replace(result.store.read(0))], tmp_path, manual)
    assert size < 1.25 * len(gzip.compress(path.read_bytes(), 6))
