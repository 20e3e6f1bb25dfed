"""The simulated filterbanks hold what their truth says."""

import numpy as np
import pytest

from sps.base.tables import table_of
from sps.io.raw.filterbank import open_filterbank
from sps.physics import dispersion_delay
from sps.simulate.filterbanks import Recording, hard_recording
from sps.simulate.filterbanks.canvas import Canvas
from sps.simulate.filterbanks.interference import KINDS
from sps.simulate.filterbanks.receiver import digitised, random_receiver
from sps.simulate.filterbanks.sources import lone_bursts

PULSE = np.dtype([(name, "f8") for name in ("time", "dm", "width")])


def canvas_of(seed, path, **changes):
    rng = np.random.default_rng(seed)
    receiver = random_receiver(rng, path)
    clear = np.zeros(receiver.header.n_channels, bool)
    return Canvas(receiver._replace(blanked=clear, loud=clear, **changes), rng)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 32])
def test_a_perfect_filter_finds_the_stated_snr_in_the_written_file(bits, tmp_path):
    canvas = canvas_of(bits, tmp_path / "made.fil", bits=bits)
    lone_bursts(canvas, 60, 5, 5)
    template = canvas.power.copy()
    levels = digitised(template + canvas.rng.standard_normal(template.shape, np.float32), canvas.receiver, canvas.rng)
    Recording(canvas.header, levels, canvas.signals, (), bits=bits).write(tmp_path / "made.fil")
    data = open_filterbank(tmp_path / "made.fil").read(0, canvas.header.n_samples)
    assert np.array_equal(data, levels)
    found = ((data - data.mean(axis=0)) / data.std(axis=0) * template.T).sum() / np.linalg.norm(template)
    assert found == pytest.approx(np.linalg.norm(canvas.signals["snr"]), rel=0.1)


def test_a_burst_lies_on_the_track_of_its_dm(tmp_path):
    for seed in range(6):
        canvas = canvas_of(seed, tmp_path)
        lone_bursts(canvas, 1, 20, 20)
        (burst,) = canvas.signals
        channel = np.square(canvas.power).sum(axis=1).argmax()
        expected = burst["time"] + dispersion_delay(burst["dm"], canvas.frequencies[channel], canvas.frequencies[0])
        peak = (canvas.power[channel].argmax() + 0.5) * canvas.header.sample_time
        assert abs(peak - expected) < 2 * burst["seen_width"]


def test_each_kind_of_interference_leaves_power_and_truth(tmp_path):
    for seed, add in enumerate(KINDS):
        canvas = canvas_of(seed, tmp_path)
        add(canvas)
        assert canvas.power.any()
        assert len(canvas.signals) == len(canvas.tracks) > 0
        assert "burst" not in canvas.signals["kind"]


def test_a_pulse_is_traced_to_its_burst_only_at_the_true_dm():
    recording = hard_recording(1, 0, n_kinds=0)
    rows = np.flatnonzero(recording.signals["snr"] > 10)
    bursts = recording.signals[rows]
    pulses = table_of(PULSE, len(rows), time=bursts["time"], dm=bursts["dm"], width=bursts["seen_width"])
    causes, is_real = recording.causes(pulses)
    assert len(rows) > 3
    assert np.array_equal(causes, rows)
    assert is_real.all()
    pulses["dm"] += 5 * recording.dm_range[1]
    assert not recording.causes(pulses)[1].any()
