"""`sps inject`, from a file to its table, and on to training."""

import csv

import numpy as np
import pytest

import sps
from sps.base.tables import table_of
from sps.classify.features import shape_names
from sps.cli import main
from sps.io.results.injections import read_injections
from sps.jobs.inject import follow_bursts, run_rounds
from sps.simulate.bursts import BURST
from sps.simulate.filterbanks import Recording
from sps.simulate.population import Population
from sps.train.from_results import injection_examples
from tests.spectra import noise

pytestmark = pytest.mark.slow

SEARCH = {"dm_range": (0, 400), "max_width": 0.1, "jobs": 1, "plots": False}
FLAGS = ["--dm-range", "0", "400", "--max-width", "0.1", "--jobs", "1"]


def write(made, path):
    Recording(made.header, np.rint(100 + 10 * made.values).astype(np.uint8), None, ()).write(path)
    return path


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Noise, and one real burst."""
    made = noise(0, n_channels=64, n_samples=8192).add_burst(4.0, 380, 0.004, 30)
    return write(made, tmp_path_factory.mktemp("raw") / "obs.fil")


@pytest.fixture(scope="module")
def folder(raw):
    out = raw.parent / "injected"
    before = raw.read_bytes()
    bursts = ["--count", "18", "--snr", "3", "40", "--dm", "100", "250", "--width", "0.002", "0.005"]
    assert main(["inject", str(raw), "-o", str(out), *bursts, "--band-share", "1", "--max-sheets", "0", *FLAGS]) == 0
    assert raw.read_bytes() == before
    return out


def test_the_table_says_where_each_burst_was_lost(folder):
    with (folder / "injections.csv").open() as file:
        assert next(csv.reader(file))[:8] == [
            "time",
            "dm",
            "width",
            "snr",
            "band_share",
            "found",
            "found_snr",
            "lost_at",
        ]
    bursts = read_injections(folder)
    bright, faint = bursts[bursts["snr"] > 16], bursts[bursts["snr"] < 7]
    assert len(bursts) == 18
    assert bursts["round"].max() > 1
    assert bright["found"].mean() >= 0.85
    assert 0.9 < np.median(bright["found_snr"] / bright["snr"]) < 1.1
    assert not faint["found"].any()
    assert "search" in faint["lost_at"]
    assert np.array_equal(bursts["found"], bursts["lost_at"] == "")
    assert (folder / "completeness.png").stat().st_size > 10_000


def test_candidates_are_marked_and_the_raw_check_sees_them(folder):
    candidates = sps.load(folder).candidates
    assert set(candidates["beam"]) == {"obs_injected"}
    assert set(candidates["raw_check"][candidates["peak_snr"] > 12]) == {"seen"}


def test_faint_bursts_at_one_dm_do_not_find_each_other(raw, tmp_path):
    population = Population(10, 0, (8.5, 8.5), (150, 150), (0.002, 0.002), (0, 0), (1, 1))
    bursts = run_rounds([str(raw)], tmp_path, population, sps.Settings(**SEARCH, single_snr=10))
    assert sps.load(tmp_path).candidates["n_pulses"].max() >= 6
    assert not bursts["found"][~(bursts["found_snr"] > 10)].any()
    assert np.sum(bursts["lost_at"] == "candidates") >= 5


def test_a_real_burst_is_not_taken_for_a_fainter_injected_one(folder):
    shape = {"time": 4.0, "dm": 380, "width": 0.004, "seen_width": 0.008, "freq_low": 1200, "freq_high": 1500}
    bursts = table_of(BURST, 2, snr=[8, 30], **shape)
    assert follow_bursts(sps.load(folder), "obs_injected", bursts)["found"].tolist() == [False, True]


def test_a_real_result_is_not_replaced(raw, tmp_path, capsys):
    sps.search(raw, tmp_path, **SEARCH)
    assert main(["inject", str(raw), "-o", str(tmp_path), *FLAGS]) == 2
    assert "a real search" in capsys.readouterr().err
    assert sps.load(tmp_path).beams == ("obs",)


def test_training_takes_the_bursts_as_sources_and_spares_the_real_one(folder, tmp_path, capsys):
    bursts = read_injections(folder)
    examples = injection_examples(shape_names(), folder, np.random.default_rng(0))
    assert examples.is_source.sum() == np.isin(bursts["lost_at"], ["", "classifier", "candidates"]).sum()
    # All that is left in this noise is the real burst, which is not RFI, and perhaps a wing.
    assert np.sum(~examples.is_source) < bursts["round"].max()
    model = str(tmp_path / "mine.json")
    assert main(["train", "--injections", str(folder), "--update", "--trees", "2", "-o", model]) == 0
    assert main(["train", "--rfi", str(folder), "--update", "-o", model]) == 2
    assert "--injections" in capsys.readouterr().err


def test_each_beam_gets_bursts_and_is_scored_on_its_own(tmp_path):
    paths = [str(write(noise(seed, n_channels=64, n_samples=8192), tmp_path / f"beam{seed}.fil")) for seed in range(2)]
    population = Population(3, 0, (30, 30), (100, 250), (0.002, 0.004), (0, 0), (1, 1))
    bursts = run_rounds(paths, tmp_path / "out", population, sps.Settings(**SEARCH))
    assert sorted(bursts["beam"]) == 3 * ["beam0_injected"] + 3 * ["beam1_injected"]
    assert len(set(bursts["time"])) == 6  # or each would look like interference in the other beam
    assert bursts["found_snr"] == pytest.approx(27, abs=4)


def test_a_count_that_could_never_be_searched_is_refused_at_once(raw):
    with pytest.raises(sps.SpsError, match=r"searched over [\d,]+ times .* lower --count"):
        run_rounds([raw], None, Population(100_000), sps.Settings(**SEARCH))


def test_bursts_in_coherently_dedispersed_data_stay_narrow_and_are_found(tmp_path):
    path = write(noise(0, n_channels=64, n_samples=16384, sample_time=5e-5), tmp_path / "obs.fil")
    population = Population(3, snr=(25, 25), width=(1e-4, 1e-4), scattering=(0, 0), band_share=(1, 1))
    bursts = run_rounds([path], None, population, sps.Settings(**SEARCH, coherent_dm=200))
    assert bursts["dm"] == pytest.approx(200)
    assert (bursts["seen_width"] < 1.2e-4).all()  # the channels would smear them by 3 ms
    assert bursts["found"].all()
    assert (bursts["found_snr"] > 18).all()


def test_the_plan_is_printed_once_however_many_rounds_there_are(raw, tmp_path, capsys):
    bursts = ["--count", "4", "--snr", "40", "--width", "0.02"]
    assert main(["inject", str(raw), "-o", str(tmp_path), *bursts, "--no-plots", *FLAGS]) == 0
    assert read_injections(tmp_path)["round"].max() > 1
    assert capsys.readouterr().err.count("DM plan for") == 1
