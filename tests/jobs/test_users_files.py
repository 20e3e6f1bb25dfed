"""No command deletes or overwrites a file that sps did not write, or that was changed since."""

import os
import random
import shutil
from pathlib import Path

import h5py
import pytest
from matplotlib.figure import Figure
from nights import record
from rawfiles import inject, noise, write_low_band
from stores import to_format_1
from surveys import write_beam
from synthetic import BAND, pulse

import sps
from sps.cli import main
from sps.io.files.atomic import replacing
from sps.jobs import tasks
from sps.report.sheets import overview, sheet

pytestmark = pytest.mark.slow

QUICK = "--classifier none --jobs 1"
COMMANDS = [
    f"in/one -o out {QUICK}",
    f"in/one -o out {QUICK} --no-plots --min-snr 15",
    f"in/one -o out {QUICK} --plot-format pdf --max-sheets 1 --scratch disk",
    f"in/many -o out {QUICK} --no-plots",
    f"in/many -o out {QUICK} --min-snr 7",
    f"in/one -o old {QUICK} -store_name db.hdf5 -plot_name figs/p.png",
    f"in/one -o old {QUICK} -no_plot -no_store",
    f"in/one -o old {QUICK} -no_plot -no_search -DM_range 20 40 -store_name db.hdf5",
    "plot out --jobs 1",
    "plot old --raw raw/obs.fil --jobs 1",
    "export old --to arff",
    "export old --to your --raw raw/obs.fil --jobs 1",
    "export old --to fetch --raw raw/obs.fil --jobs 1",
    f"old/sps.h5 -o old {QUICK} --no-plots",
    "inject raw/obs.fil -o injected --count 1 --dm-range 20 22 --no-plots --jobs 1",
    "train --table in/features.csv --trees 1 -o model.json --seed {seed}",
    "simulate -o sim --duration 4 --max-dm 1 --pulsars 0 --bursts 0 --rfi 1 --seed {seed}",
    "simulate -o sim --duration 4 --max-dm 1 --pulsars 0 --bursts 0 --rfi 1 --gzip",
]
TEMPTING = [
    "out/plots/candidate_7.png",
    "out/plots/overview.pdf",
    "out/index.html",
    "out/.sps-work/notes.txt",
    "out/.sps-work/mine/" + "a" * 24,
    "out/.sps-work/" + "b" * 24 + "/notes.txt",
    "out/.candidates.csv.mine.part",
    "out/.sps-lock",
    "out/.sps-done",
    "out/candidates.kept-1.csv",
    "out/L100001/plots/candidate_1.png",
    "injected/injections.csv",
    "disk/mine/notes.txt",
    "figs/p_2.png",
    "sim/sim_0/truth.json",
    "sim/sim_0/sim_0.singlepulse",
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_beam(folder / "in/one", "obs", pulse(5, 30, 20), pulse(9, 10, 12))
    for number in (1, 2):
        write_beam(folder / "in/many", f"L10000{number}_SAP0_BEAM13", pulse(100, 10 * number, 20))
    write_low_band(folder / "raw/obs.fil", inject(noise(14), 5, 30, 0.01, 20), tstart=58000.0)
    rows = "".join(f"{row % 2 + row / 100},{row % 7},{row % 2}\n" for row in range(40))
    (folder / "in/features.csv").write_text("a,b,label\n" + rows)
    return folder


@pytest.fixture(autouse=True)
def workplace(inputs, tmp_path, monkeypatch):
    """A copy of the inputs, and blank plots."""
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    for module in (sheet, overview):
        monkeypatch.setattr(module, "pages", lambda *_: iter([Figure((0.2, 0.2))]))


def run(command, seed=0):
    return main(command.format(seed=seed).split())


def files(*folders):
    return sorted(path for folder in folders or ["."] for path in Path(folder).rglob("*") if path.is_file())


def kept():
    return [str(path) for path in files() if ".kept-" in path.name]


def meddle(rng, mark):
    """Make or change a file as a user might, and return its content."""
    written = [path for path in files() if path.parts[0] not in ("in", "raw") and not path.name.startswith(".")]
    path = Path(rng.choice(TEMPTING)) if rng.random() < 0.3 else rng.choice(written)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        path.write_bytes(mark)
    elif rng.random() < 0.5 or path.stat().st_size < 200:
        path.write_bytes(path.read_bytes() + mark)
    else:  # the hardest to notice: neither the size nor the time changes
        before, content = path.stat(), path.read_bytes()
        path.write_bytes(content[: -len(mark)] + mark)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return path.read_bytes()


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_run_in_whatever_order_the_users_bytes_survive(seed):
    rng = random.Random(seed)
    users = {path.read_bytes() for path in files()}
    assert run(COMMANDS[0]) == run(COMMANDS[5]) == 0
    statuses = []
    for step, command in enumerate(rng.sample(COMMANDS * 2, 2 * len(COMMANDS))):
        for turn in range(2):
            users.add(meddle(rng, f"mine {step} {turn}\n".encode()))
        users &= {path.read_bytes() for path in files()}  # less what the user's own change replaced
        statuses.append(run(command, step))
        assert users <= {path.read_bytes() for path in files()}, command
    assert statuses.count(0) > len(statuses) / 2  # or refusing everything would pass
    assert kept()


NIGHTLY = [
    "beam.fil -o out {quick}",
    "beam.fil steady.fil -o out {quick}",
    "out/sps.h5 -o out {quick} --time-range 2 4",
    "out/sps.h5 -o out {quick} --min-snr 8",
    "inject beam.fil -o out {quick} --count 1",
    "inject beam.fil steady.fil -o out {quick} --count 1",
    "plot out --jobs 1",
    "export out --to cutouts --jobs 1",
]


def stored_bursts():
    """For each real recording, by its start, the most events that any store holds."""
    most = {}
    for path in Path("out").rglob("sps*.h5"):
        if isinstance(result := sps.load(path), sps.Result):
            for summary in result.store.summaries:
                if not summary.beam.name.endswith("_injected"):
                    most[summary.beam.inf.epoch] = max(summary.n_events, most.get(summary.beam.inf.epoch, 0))
    return most


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_run_as_a_recorder_reuses_its_files_name_no_nights_events_are_lost(seed):
    rng = random.Random(seed)
    record("steady.fil", 100, night=99)
    record("beam.fil", 300)
    quick = "--jobs 1 --dm-range 0 500"
    assert run(NIGHTLY[0].format(quick=quick)) == 0
    for night, command in enumerate(rng.sample(NIGHTLY, len(NIGHTLY)), 1):
        before = stored_bursts()
        if rng.random() < 0.6:
            record("beam.fil", 300, night)
        status = run(command.format(quick=quick))
        after = stored_bursts()
        assert all(after.get(start, 0) >= n_events for start, n_events in before.items()), command
        assert (status == 2) if command.startswith("inject") else (status == 0 or command.startswith("export")), command
        assert not any(name.endswith("_injected") for name in sps.load("out").candidates["beam"])
        for cutout in Path("out").glob("cutouts/*.h5"):
            with h5py.File(cutout) as file:
                assert file.attrs["start_mjd"] in after, command


def test_files_that_nobody_changed_are_simply_replaced():
    for command in [*COMMANDS[:3], *COMMANDS[5:], *COMMANDS[3:5]]:
        assert run(command, 1) == 0, command
    for command in COMMANDS[-5:]:
        assert run(command, 2) == 0, command
    assert kept() == []
    assert not list(Path().rglob("*.part"))


@pytest.mark.parametrize("command", [f"in/one -o old {QUICK}", COMMANDS[9]], ids=["search", "plot"])
def test_a_labelled_table_is_kept_with_a_notice_even_as_a_spreadsheet_saves_it(command, capsys):
    run(f"in/one -o old {QUICK} --no-plots")
    table = Path("old/candidates.csv")
    text = "\ufeff" + table.read_text().replace(",", ";").replace("\n", ";label\r\n")
    table.write_bytes(text.encode())
    assert run(command) == 0
    assert "candidates.csv was changed, or not written by this sps, so it is kept as" in capsys.readouterr().err
    assert kept() == ["old/candidates.kept-1.csv"]
    assert Path(kept()[0]).read_bytes() == text.encode()


@pytest.mark.parametrize("changed", [None, "candidates.csv", "pulses.csv", "sps.h5"])
@pytest.mark.parametrize("events", ["in/one", "in/many"])
def test_with_no_manifest_the_store_tells_what_the_tables_were(events, changed):
    run(f"{events} -o out {QUICK}")
    for path in files("out"):
        if path.name in (".sps-files", "index.html") or path.suffix == ".png":
            path.unlink()
        elif path.name == "sps.h5":
            to_format_1(path)
    path = Path("out", changed or "")
    if changed == "sps.h5":
        with h5py.File(path, "r+") as file:
            file["my_notes"] = [1]
    elif changed:
        path.write_text(path.read_text().replace(",20,", ",21,"))
    assert run(f"{events} -o out {QUICK} --no-plots --max-sheets 3") == 0
    assert kept() == ([str(path.with_stem(f"{path.stem}.kept-1"))] if changed else [])


@pytest.mark.parametrize("how", ["link", "flag"])
def test_scratch_space_on_a_shared_disk_costs_nobody_anything(how, monkeypatch):
    Path("disk/mine").mkdir(parents=True)
    Path("disk/mine/thesis.tex").write_text("mine")
    for out in ("a", "b") if how == "link" else ():
        Path(out).mkdir()
        Path(out, ".sps-work").symlink_to(Path("disk").resolve())
    options = {"plots": False, "jobs": 1, "scratch": "disk" if how == "flag" else None}
    with monkeypatch.context() as patch:
        patch.setattr("sps.jobs.search.finish_pointing", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            sps.search("in/one", "a", **options)
    waiting = files("disk")
    assert len(waiting) == 2
    sps.search("in/one", "b", min_snr=7, **options)
    assert files("disk") == waiting
    monkeypatch.setattr(tasks, "search_beam", None)  # the beam is taken over
    assert sps.search("in/one", "a", **options).beams == ("obs",)
    assert list(Path("disk").iterdir()) == [Path("disk/mine")]


def test_a_result_with_no_folder_keeps_its_events_in_scratch_space():
    result = sps.search(pulse(5, 30, 20), band=BAND, scratch="disk")
    assert (len(files("disk")), len(result.read_beam("events").pulses)) == (1, 1)


def test_a_link_is_kept_and_its_target_untouched():
    Path("mine.csv").write_text("mine")
    Path("table.csv").symlink_to("mine.csv")
    with pytest.warns(sps.SpsWarning, match="kept"), replacing(Path("table.csv")) as scratch:
        scratch.write_text("new")
    assert (Path("table.kept-1.csv").readlink().read_text(), Path("table.csv").read_text()) == ("mine", "new")


def test_what_a_killed_run_left_half_written_goes_with_the_next():
    run(f"in/one -o old {QUICK}")
    for name in (".index.html", ".sps.h5", "plots/.candidate_9.png", ".features.arff"):
        Path(f"old/{name}.0123abcd.part").touch()
    assert run("plot old --jobs 1") == run("export old --to arff") == 0
    assert not list(Path().rglob("*.part"))


def test_later_commands_use_the_raw_data_that_were_given_last_from_any_folder(monkeypatch):
    shutil.copy("raw/obs.fil", "in/one/obs.fil")
    shutil.copy("raw/obs.fil", "raw/obs_cleaned.fil")
    run(f"in/one -o old {QUICK} --no-plots --raw raw/obs.fil")
    monkeypatch.chdir("old")
    for name, command in [("obs.fil", "plot ."), ("obs_cleaned.fil", "plot . --raw ../raw/obs_cleaned.fil")]:
        assert run(f"{command} --jobs 1") == run("export . --to your --jobs 1") == 0
        assert f"raw/{name}," in Path("your.csv").read_text()


def test_simulated_events_that_were_changed_are_kept_and_not_read_beside_the_new_ones():
    run(COMMANDS[-2])
    events = Path("sim/sim_0/sim_0.singlepulse")
    events.write_text(events.read_text() + "# mine\n")
    run(COMMANDS[-1])
    assert kept() == ["sim/sim_0/sim_0.kept-1.singlepulse"]
    assert sps.search("sim", jobs=1).beams == ("sim_0",)


def test_a_kept_table_is_not_searched_as_events():
    for _ in range(3):
        assert run(f"in/one -o in/one/out {QUICK} --no-plots") == 0
        Path("in/one/out/pulses.csv").write_text("dm,snr,time,width,label\n30,20,5,0.01,source\n")
    assert (len(kept()), sps.load("in/one/out").beams) == (2, ("obs",))
