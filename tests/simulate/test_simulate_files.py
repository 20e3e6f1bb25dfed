"""What `sps simulate` writes, read back without the simulator's help."""

import argparse
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from sps.base import lotaas
from sps.base.sky import separation
from sps.cli import simulate
from sps.errors import SpsError
from sps.io.inf import parse_inf
from sps.simulate.boxcar import search_series

DEMO = Path(__file__).parents[2] / "data/example"
SMALL = ("--max-dm", "2", "--duration", "16", "--rfi", "3")


def run(folder, *options):
    parser = argparse.ArgumentParser()
    simulate.add_arguments(parser)
    assert simulate.run(parser.parse_args(["-o", str(folder), *options])) == 0
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def demo_beam(number):
    (path,) = DEMO.rglob(f"*_BEAM{number}_singlepulse.tgz")
    with tarfile.open(path) as archive:
        events, inf = (archive.extractfile(member) for member in archive.getmembers())
        return np.loadtxt(events), parse_inf(inf.read().decode(), path.name)


def brightest_near(events, signal):
    near = (np.abs(events[:, 0] - signal["dm"]) < 1) & (np.abs(events[:, 2] - signal["time"]) < 0.1)
    return events[near, 1].max(initial=0)


def test_a_beam_holds_the_pulses_that_its_truth_lists(tmp_path):
    run(tmp_path, *SMALL, "--gzip")
    events = np.loadtxt(tmp_path / "sim_0/sim_0.singlepulse.gz")
    inf = parse_inf((tmp_path / "sim_0/sim_0.inf").read_text(), "sim_0.inf")
    truth = json.loads((tmp_path / "sim_0/truth.json").read_text())
    assert inf.band == pytest.approx(lotaas.BAND)
    assert truth["sweep"] == pytest.approx(0.10906, rel=1e-4)
    np.testing.assert_allclose(events[:, 2], events[:, 3] * inf.sample_time, atol=1e-6)
    assert {pulse["source"] for pulse in truth["pulses"]} == {"pulsar 1", "pulsar 2", "burst 1"}
    seen = [pulse for pulse in truth["pulses"] if pulse["snr"]]
    assert len(seen) > 5
    for pulse in seen:
        assert pulse["snr"] in events[np.abs(events[:, 2] - pulse["time"]) < 6 * pulse["width"], 1]


def test_the_seed_decides_every_byte(tmp_path):
    first, again, other = (run(tmp_path / name, *SMALL, "--gzip", "--seed", name[0]) for name in ("1a", "1b", "2"))
    assert first == again != other


def test_a_second_run_leaves_none_of_the_first_s_events(tmp_path):
    run(tmp_path, *SMALL)
    names = {path.name for path in run(tmp_path, *SMALL, "--gzip")}
    assert names == {"sim_0.singlepulse.gz", "sim_0.inf", "truth.json", ".sps-files"}


def test_a_chosen_band_is_used_and_may_be_left_empty(tmp_path):
    run(tmp_path, "--band", "1200", "1500", "--max-dm", "20", "--pulsars", "0", "--bursts", "0", "--rfi", "0")
    assert parse_inf((tmp_path / "sim_0/sim_0.inf").read_text(), "").band == pytest.approx((1200, 1500))
    assert json.loads((tmp_path / "sim_0/truth.json").read_text())["pulses"] == []


@pytest.mark.parametrize(
    "options",
    [
        *("--duration 1", "--duration nan", "--duration 1e9", "--max-dm 0", "--max-dm nan", "--seed -1"),
        *("--band 200 100", "--band 0 100", "--band 100 inf", "--beams 0", "--rfi -1", "--pulsars 99999999"),
    ],
)
def test_impossible_settings_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(SpsError):
        run(tmp_path, *options.split())
    assert not list(tmp_path.iterdir())


def test_the_demo_is_small():
    assert sum(path.stat().st_size for path in DEMO.rglob("*.*")) < 3e6


def test_the_demo_s_pulsar_is_in_one_place_and_its_impostor_everywhere():
    truth = json.loads((DEMO / "truth.json").read_text())
    source, pulse = truth["sources"][0], max(truth["pulses"], key=lambda pulse: pulse["snr"])
    for number in range(12, 32):
        events, inf = demo_beam(number)
        assert brightest_near(events, truth["local"][0]) == pytest.approx(14, abs=3)
        snr, distance = brightest_near(events, pulse), separation(*inf.position, source["ra"], source["dec"])
        if inf.name == source["beam"]:
            assert snr == pulse["snr"]
        elif number > 12:
            assert 5 < snr < 0.7 * pulse["snr"] if distance < 0.3 else snr < 7


def test_the_demo_s_events_come_from_its_filterbank():
    events, inf = demo_beam(16)
    (path,) = DEMO.rglob("*.fil")
    bits = np.unpackbits(np.frombuffer(path.read_bytes().partition(b"HEADER_END")[2], np.uint8), bitorder="little")
    data = (bits[::2] + 2 * bits[1::2]).reshape(-1, inf.n_channels).T
    frequencies = np.linspace(inf.band.high, inf.band.low, inf.n_channels)
    delays = np.rint(23.4 / 2.41e-4 * (frequencies**-2 - inf.band.high**-2) / inf.sample_time).astype(int)
    series = np.sum([channel[delay : delay + inf.n_samples] for channel, delay in zip(data, delays, strict=True)], 0)
    crossings = search_series(series[None].astype(np.float32), 45, reject_blocks=False)
    assert len(crossings.snr) > 12
    np.testing.assert_allclose(
        np.column_stack([crossings.snr, crossings.sample]), events[events[:, 0] == 23.4][:, [1, 3]]
    )
