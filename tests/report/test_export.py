import csv
import gzip

import h5py
import numpy as np
import pytest
import synthetic
from rawfiles import START, inject, noise, write_filterbank, write_low_band
from scipy.io import arff

import sps
from sps.cli import main
from sps.train.feature_table import read_feature_table


@pytest.fixture
def results(tmp_path):
    """Searched without its raw data, which are in two files. They end before the second candidate."""
    data = inject(inject(noise(12), 2, 20, 0.008, 30), 7, 20, 0.008, 40)
    write_low_band(tmp_path / "raw/a.fil", data[:6000])
    write_low_band(tmp_path / "raw/b.fil", data[6000:], tstart=START + 6 / 86400)
    pulses = [synthetic.pulse(*pulse, width=0.008) for pulse in [(2, 20, 30), (7, 20, 40), (90, 40, 20)]]
    return sps.search(synthetic.scene(*pulses), tmp_path / "out", band=(119.5, 151), classifier="none", plots=False)


def export(results, to, *more, raw=True):
    given = ["--raw", str(results.folder.parent / "raw")] if raw else []
    return main(["export", str(results.folder), "--to", to, "--jobs", "1", *given, *more])


def test_fetch_gets_the_brightest_pulse_central_and_hears_of_what_is_left_out(results, capsys):
    assert export(results, "fetch") == 0
    assert "1 of 2 candidates" in capsys.readouterr().err
    (path,) = (results.folder / "fetch").iterdir()
    with h5py.File(path) as file:
        about = dict(file.attrs)
        assert file["data_freq_time"][()].sum(axis=1).argmax() in (127, 128)
        assert file["data_dm_time"][()].max(axis=1).argmax() == 128
    assert path.name == "cand_tstart_{tstart:.12f}_tcand_{tcand:.7f}_dm_{dm:.5f}_snr_{snr:.5f}.h5".format(**about)
    expected = {"tcand": 7, "dm": 20, "width": 8, "fch1": 151, "foff": -0.5, "sps_candidate": 1}
    assert {key: about[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_your_gets_each_time_within_the_file_that_holds_it(results):
    assert export(results, "your", "--pulses", "5") == 0
    with (results.folder / "your.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["file"][-5:], row["width"], row["num_files"]) for row in rows] == [
        ("b.fil", "3", "1"),
        ("a.fil", "3", "1"),
    ]
    assert [float(row["stime"]) for row in rows] == pytest.approx([1, 2], abs=0.002)
    assert export(results, "your") == 0


def test_your_is_not_sent_to_a_file_that_it_cannot_read(results, capsys):
    for path in (results.folder.parent / "raw").glob("*.fil"):
        path.with_suffix(".fil.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.unlink()
    assert export(results, "your") == 2
    assert "a.fil.gz: `your` reads only uncompressed" in capsys.readouterr().err
    assert export(results, "fetch") == 0


def test_without_raw_data_the_error_names_the_flag(results, capsys):
    assert export(results, "fetch", raw=False) == 2
    assert "--raw" in capsys.readouterr().err


def test_arff_reads_in_scipy_and_trains_once_labelled_but_labels_are_never_overwritten(results):
    assert export(results, "arff") == export(results, "arff") == 0
    path = results.folder / "features.arff"
    rows, _ = arff.loadarff(path)
    accepted = results.pulses[results.pulses["candidate"] > 0]
    assert rows["snr"][np.searchsorted(rows["id"], accepted["id"])].tolist() == accepted["snr"].tolist()
    path.write_text(labelled := path.read_text().replace(",?\n", ",1\n"))
    assert read_feature_table(path).names[:2] == ("width", "mean_dm")
    assert export(results, "arff") == export(results, "your", "-o", str(path)) == 2
    assert path.read_text() == labelled


@pytest.mark.filterwarnings("ignore")
def test_your_makes_the_same_images_of_frb_180417_from_our_table(shared, tmp_path):
    peer = pytest.importorskip("your.candidate")
    sps.search(shared / "real/askap/events.tgz", tmp_path, plots=False)
    assert main(["export", str(tmp_path), "--to", "your"]) == main(["export", str(tmp_path), "--to", "fetch"]) == 0
    with (tmp_path / "your.csv").open() as file:
        (row,) = csv.DictReader(file)
    theirs = peer.Candidate(row["file"], dm=float(row["dm"]), tcand=float(row["stime"]), width=2 ** int(row["width"]))
    theirs.get_chunk()
    theirs.dedisperse()
    profile = theirs.dedispersed.sum(axis=1, dtype=float)
    assert abs(profile.argmax() - len(profile) // 2) <= 1
    with h5py.File(next((tmp_path / "fetch").iterdir())) as file:
        for own in (file["data_freq_time"][()].sum(axis=1), file["data_dm_time"][128]):
            assert abs(own.argmax() - 128) <= 1
            assert np.corrcoef(profile[profile.argmax() - 100 :][:200], own[own.argmax() - 100 :][:200])[0, 1] > 0.9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("step", [-0.5, 0.5])
def test_your_cuts_the_pulse_out_in_either_band_order_and_plots_our_file(tmp_path, step):
    peer, plotter = pytest.importorskip("your.candidate"), pytest.importorskip("your.utils.plotter")
    data = inject(noise(9), 3, 20, 0.002, 40)[:, :: 1 if step < 0 else -1]
    keys = {"fch1": 151.0 if step < 0 else 119.5, "foff": step, "nifs": 1, "source_name": "x"}
    path = write_filterbank(tmp_path / "a.fil", data, **keys)
    options = {"band": (119.5, 151), "classifier": "none", "plots": False, "raw": path, "jobs": 1}
    result = sps.search(synthetic.pulse(3, 20, 40, 0.002), tmp_path / "out", **options)
    assert export(result, "your", raw=False) == export(result, "fetch", raw=False) == 0
    with (result.folder / "your.csv").open() as file:
        (row,) = csv.DictReader(file)
    theirs = peer.Candidate(row["file"], dm=float(row["dm"]), tcand=float(row["stime"]), width=2 ** int(row["width"]))
    theirs.get_chunk()
    profile = theirs.dedispersets() / 8
    assert abs(profile.argmax() - len(profile) / 2) <= 2
    assert profile.max() > 22  # 28 in each of its two samples

    (cut_out,) = (result.folder / "fetch").glob("*.h5")
    plotter.plot_h5(str(cut_out), save=False)
    plotter.plt.close("all")
    with h5py.File(cut_out) as file:
        assert (file.attrs["dm_opt"], file.attrs["snr_opt"]) == pytest.approx((20, 40), rel=0.15)
