"""A result is never replaced by less, and never shown with the data of another night."""

import json
import os
import shutil
from pathlib import Path

import h5py
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from nights import FREQUENCIES, burst_in_noise, dms_of, record, search
from surveys import write_beam
from synthetic import pulse

import sps
from sps.cli import main
from sps.confirm.opening import open_beam
from sps.jobs import raw_search, scheduler, tasks
from sps.jobs.ledger import program_fingerprint, read_ledger
from sps.report.sheets import overview, sheet

pytestmark = pytest.mark.slow

QUICK = ["--no-plots", "--jobs", "1", "--dm-range", "0", "500"]
DATED_OR_NOT = pytest.mark.parametrize("dated", [True, False])


@pytest.fixture(autouse=True)
def _blank_plots(tmp_path, monkeypatch):
    """A sheet is 2 pixels high if it shows raw data, and 1 if not. Its width is the number that it bears."""
    monkeypatch.chdir(tmp_path)

    def pages(subject, n_pages):
        yield Figure((int(subject.source["id"]), 1 + (subject.raw is not None)), dpi=1)

    monkeypatch.setattr(sheet, "pages", pages)
    monkeypatch.setattr(overview, "pages", lambda *_: iter([Figure((1, 1), dpi=1)]))


def events_by_store():
    return {path.name: int(sps.load(path).totals["n_events"].sum()) for path in Path("out").glob("*.h5")}


def sheet_heights():
    return {path.stem: len(imread(path)) for path in Path("out/plots").glob("candidate_*.png")}


def everything():
    return {path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def inject(*paths, out="out"):
    return main(["inject", *map(str, paths), "--count", "1", "-o", out, *QUICK])


@DATED_OR_NOT
@pytest.mark.parametrize("to", ["cutouts", "fetch"])
def test_an_export_is_not_cut_from_a_later_recording_of_the_same_name(capsys, dated, to):
    search(record("beam.fil", 200, dated=dated))
    record("beam.fil", None, night=1, dated=dated)
    main(["export", "out", "--to", to, "--jobs", "1"])
    assert "beam.fil: is not the recording that was searched" in capsys.readouterr().err
    assert not list(Path("out", to).glob("*.h5"))


def test_nor_from_the_same_recording_with_its_burst_edited_out(capsys):
    search(record("beam.fil", 200))
    record("beam.fil", None)
    main(["export", "out", "--to", "cutouts", "--jobs", "1"])
    assert "beam.fil: is not the recording that was searched" in capsys.readouterr().err
    assert (dms_of(search("beam.fil")), dms_of(sps.load("out/sps.kept-1.h5"))) == ([], [200])


def test_a_recording_that_was_moved_or_has_grown_is_still_the_same():
    found = search(record("beam.fil", 200))
    with Path("beam.fil").open("ab") as file:
        file.write(bytes(1600))
    assert open_beam(found, "beam", found.raw_files["beam"]).header.n_samples == 4100
    Path("archive").mkdir()
    shutil.move("beam.fil", "archive")
    record("beam.fil", None, night=1)
    assert main(["export", "out", "--to", "cutouts", "--raw", "archive", "--jobs", "1"]) == 0
    (cutout,) = Path("out/cutouts").glob("*.h5")
    with h5py.File(cutout) as file:
        assert file.attrs["start_mjd"] == 58000.25


def test_a_store_with_no_fingerprints_tells_another_night_by_its_date(monkeypatch):
    found = search(record("beam.fil", 200))
    found.raw_digests.clear()
    monkeypatch.setitem(vars(found.store.summaries[0].beam), "digests", ())
    assert open_beam(found, "beam", found.raw_files["beam"])
    record("beam.fil", None, night=1)
    with pytest.raises(sps.InputError, match="another has taken its name"):
        open_beam(found, "beam", found.raw_files["beam"])


@DATED_OR_NOT
def test_a_reused_name_adds_a_pointing_and_leaves_the_old_bursts_only_sheet(dated):
    search([record("first.fil", None, night=9), record("beam.fil", 200, dated=dated)], plots=True)
    (old_sheet,) = Path("out").glob("*/plots/candidate_1.png")
    drawn = old_sheet.read_bytes()
    found = search(record("beam.fil", 400, night=1, dated=dated, snr=60), plots=True)
    assert (found.candidates["dm"].round(-2).tolist(), old_sheet.read_bytes()) == ([400, 200], drawn)
    assert main(["plot", "out", "--jobs", "1"]) == 0
    assert old_sheet.with_stem("candidate_1.kept-1").read_bytes() == drawn != old_sheet.read_bytes()


def test_an_undated_list_under_a_reused_name_adds_a_pointing_unless_it_has_only_grown():
    search([record("n0.fil", None), record("n1.fil", None, night=1)])
    for rows, dms in [
        (["500,25,3,4"], [500]),
        (["100,20,5,4"], [100, 500]),
        (["100,20,5,4", "300,20,9,4"], [100, 300, 500]),
    ]:
        Path("tonight.csv").write_text("\n".join(["dm,snr,time (s),width_ms", *rows]))
        assert dms_of(search("tonight.csv", band=(1260, 1500), dm_range=None)) == dms


def test_raw_data_that_were_only_moved_leave_no_copies():
    search(record("first/obs.fil", 200), plots=True)
    Path("first").rename("second")
    search("second", plots=True)
    assert not list(Path("out").rglob("*.kept-*"))


def test_a_survey_follows_a_kept_store_that_is_put_back():
    search([record("n0.fil", 300), record("n1.fil", 400, night=1)])
    folder = next(Path("out").glob("*-04_*"))
    assert dms_of(search(folder / "sps.h5", folder, dm_range=(0, 50), preset="paper")) == []
    (folder / "sps.kept-1.h5").replace(folder / "sps.h5")
    assert main(["plot", "out", "--jobs", "1"]) == 0
    assert dms_of(sps.load("out")) == [300, 400]


def test_a_lone_result_is_kept_when_its_recording_has_been_overwritten():
    search(record("beam.fil", 200), plots=True)
    before = {path.read_bytes() for path in (Path("out/sps.h5"), Path("out/plots/candidate_1.png"))}
    found = search(record("beam.fil", 400, night=1), plots=True)
    assert (dms_of(found), dms_of(sps.load("out/sps.kept-1.h5"))) == ([400], [200])
    assert before <= everything()
    assert len([text for text in found.warnings if "kept" in text]) == 2


@pytest.mark.parametrize("cut", [{"dm_range": (0, 150)}, {"time_range": (2, 4)}, {"min_event_snr": 12}])
def test_a_store_that_is_searched_into_its_own_folder_is_kept_if_that_leaves_fewer_events(cut):
    search(record("obs.fil", 300))
    (n_events,) = events_by_store().values()
    search("out/sps.h5", min_snr=8, dm_range=None)
    assert events_by_store() == {"sps.h5": n_events}
    # Under `auto` a cut applies to the fitted pulses, and no event is lost.
    search("out/sps.h5", **{"dm_range": None} | cut)
    assert events_by_store() == {"sps.h5": n_events}
    search("out/sps.h5", preset="paper", **{"dm_range": None} | cut)
    assert events_by_store()["sps.kept-1.h5"] == n_events > events_by_store()["sps.h5"]


def test_fits_outlive_their_raw_data():
    search(record("obs.fil", 300))
    Path("obs.fil").unlink()
    assert search("out/sps.h5").candidates["raw_check"].tolist() == ["seen"]
    assert sps.load("out").read_beam("obs").pulses["kind"].any()


def test_so_are_the_pointings_of_a_survey():
    search([record("n0.fil", 300), record("n1.fil", 400, night=1)])
    before = {path.read_bytes() for path in Path("out").glob("*/sps.h5")}
    assert len(search("out/sps.h5", dm_range=(0, 350), preset="paper").pointings) == 2
    assert before <= everything()


def test_other_spectra_from_memory_do_not_replace_the_first_without_a_copy():
    first, second = (sps.Spectra(burst_in_noise(dm, night), FREQUENCIES, 1e-3) for night, dm in enumerate((200, 400)))
    for _ in range(2):
        assert search(first, plots=True).warnings == ()
    assert sheet_heights() == {"candidate_1": 2}
    assert dms_of(search(second, plots=True)) == [400]
    assert dms_of(sps.load("out/sps.kept-1.h5")) == [200]
    assert sheet_heights() == {"candidate_1": 2, "candidate_1.kept-1": 2}


def test_a_real_search_sets_the_injections_of_its_folder_aside():
    assert inject(record("obs.fil", 100)) == 0
    search("obs.fil")
    assert sorted(path.name for path in Path("out").glob("*.kept-*")) == ["injections.kept-1.csv", "sps.kept-1.h5"]


def test_a_narrower_search_of_data_that_are_still_there_simply_replaces():
    search(record("obs.fil", 300), plots=True)
    assert search("obs.fil", dm_range=(0, 100), plots=True).warnings == ()
    assert list(events_by_store()) == ["sps.h5"]


def test_injections_do_not_replace_the_pointings_of_an_interrupted_survey(capsys):
    search([record("n0.fil", 100), record("n1.fil", 300, night=1)])
    for name in ("sps.h5", "candidates.csv", "pulses.csv", "index.html"):
        Path("out", name).unlink()
    before = everything()
    assert (inject("n0.fil"), everything()) == (2, before)
    assert "real search" in capsys.readouterr().err


@pytest.mark.parametrize("n_injected", [1, 2])
def test_real_pointings_do_not_join_injected_ones(n_injected):
    nights = [record(f"n{night}.fil", 100, night) for night in range(4)]
    assert inject(*nights[:n_injected]) == 0
    before = everything()
    with pytest.raises(sps.InputError, match="sps inject"):
        search(nights[2:])
    assert everything() == before


def test_a_pointing_that_could_not_be_stored_is_not_searched_again(monkeypatch):
    nights = [record("n0.fil", 100), record("n1.fil", 300, night=1)]
    finish = scheduler.finish_pointing

    def fail_on_the_second(beams, *rest):
        if beams[0].summary.beam.name == "n1":
            raise MemoryError
        return finish(beams, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "finish_pointing", fail_on_the_second)
        assert len(search(nights).failures) == 1
    monkeypatch.setattr(raw_search, "search_stretches", None)
    assert dms_of(search(nights)) == [100, 300]
    assert not Path("out/.sps-work").exists()


def test_raw_data_are_searched_again_for_a_changed_sample_and_not_for_a_changed_time_stamp():
    nights = [record("n0.fil", 100), record("n1.fil", 300, night=1)]
    search(nights)
    nights[0].chmod(0o600)
    os.utime(nights[1], (0, 0))
    assert search(nights).n_reused == 2
    content = bytearray(nights[1].read_bytes())
    content[-100] ^= 1
    nights[1].write_bytes(content)
    os.utime(nights[1], (0, 0))
    assert search(nights).n_reused == 1


def test_the_program_is_known_by_its_content_wherever_and_whenever_it_was_installed():
    for name in ("one", "other", "changed"):
        Path(name, "__pycache__").mkdir(parents=True)
        Path(name, "code.py").write_text("x = 2" if name == "changed" else "x = 1")
    Path("other/code.py").chmod(0o600)
    Path("other/__pycache__/code.pyc").write_text("compiled")
    one, other, changed = (program_fingerprint(Path(name).absolute()) for name in ("one", "other", "changed"))
    assert one == other != changed


def test_a_store_that_the_user_put_back_is_not_taken_for_the_finished_search(monkeypatch):
    beams = [write_beam(Path("in"), f"L10000{n}_SAP0_BEAM13", pulse(100, 10 * n, 20)) for n in (1, 2)]
    search(beams, dm_range=(0, 15))
    shutil.copy("out/L100002/sps.h5", "older.h5")
    search(beams)
    shutil.copy("older.h5", "out/L100002/sps.h5")
    searched, search_beam = [], tasks.search_beam
    monkeypatch.setattr(tasks, "search_beam", lambda given, rest: searched.append(1) or search_beam(given, rest))
    assert (len(search(beams).candidates), searched) == (2, [1])


def test_the_markers_of_the_last_release_are_read_and_replaced():
    search([record("n0.fil", 100), record("n1.fil", 300, night=1, snr=60)], plots=True)
    folder = next(Path("out").glob("*-04_*"))
    recipe = {"search": "0" * 24, "named": [], "unnamed": {}, "catalogue": "", "catalogue_is_installed": True}
    (folder / ".sps-done").write_text(json.dumps(recipe))
    (folder / ".sps-plots").write_text(json.dumps({"candidate_1": ["0" * 20, 2, True]}))
    ledger = read_ledger(folder)
    assert (ledger.in_survey, ledger.catalogue_was_found, ledger.plots["candidate_1"].number) == (True, True, 2)
    Path("n0.fil").unlink()
    drawn = (folder / "plots/candidate_1.png").read_bytes()
    assert search(record("n2.fil", 400, night=2, snr=90), plots=True).warnings == ()
    assert (folder / "plots/candidate_1.png").read_bytes() == drawn
    assert '"sheet_number":2' in (folder / "index.html").read_text()
    assert sorted(path.name for path in folder.glob(".*")) == [".sps-done", ".sps-files"]
