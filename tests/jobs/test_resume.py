import os
import shutil
import signal
import sys
from contextlib import nullcontext

import psutil
import pytest
from surveys import contents, start_sps, tables, wait_for, write_survey

import sps
from sps.io.results.folder import claim
from sps.jobs import tasks
from sps.jobs.ledger import search_fingerprint

pytestmark = pytest.mark.slow

forked = pytest.mark.skipif(sys.platform != "linux", reason="only forked workers inherit a patch")

HANG_ON_BEAM_14 = """
import signal, time, sps.jobs.tasks as tasks
signal.signal(signal.SIGINT, signal.default_int_handler)
search_beam = tasks.search_beam
def hang(given, settings):
    if given.beam.name.endswith("14"):
        open({signal!r}, "w").close()
        time.sleep(600)
    return search_beam(given, settings)
tasks.search_beam = hang
"""


class Watch:
    """Lists the beams that are searched, and calls `trouble` in the one that ends with `victim`."""

    def __init__(self, monkeypatch):
        self.names, self.victim, self.trouble, self._search = [], None, None, tasks.search_beam
        monkeypatch.setattr(tasks, "search_beam", self)

    def __call__(self, given, settings):
        if self.victim and given.beam.name.endswith(self.victim):
            self.trouble()
        self.names.append(given.beam.name[6:].replace("_SAP0_BEAM", "/"))
        return self._search(given, settings)

    def interrupt(self, victim, *arguments, **options):
        self.victim, self.trouble = victim, lambda: signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            search(*arguments, **options)
        self.victim, self.names = None, []


def search(inputs, out, **options):
    return sps.search(inputs, out, **{"plots": False, "jobs": 1} | options)


@pytest.fixture
def watch(monkeypatch):
    # A shell starts background jobs with SIGINT ignored, and Python leaves it so.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield Watch(monkeypatch)
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    search(write_survey(folder / "in"), folder / "out")
    return folder


@pytest.fixture
def tree(reference, tmp_path):
    return shutil.copytree(reference / "in", tmp_path / "in")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_an_interrupted_survey_goes_on_from_its_finished_pointings_and_beams(reference, tree, out, watch):
    watch.interrupt("2_SAP0_BEAM14", tree, out)
    assert len(list(out.glob(".sps-work/*/*"))) == 1  # scratch holds nothing of a finished pointing
    search(tree, out)
    assert watch.names == ["2/14", "3/13", "3/14"]
    assert tables(out) == tables(reference / "out")
    assert [path.name for path in out.glob(".*")] == [".sps-files"]


def test_only_the_pointing_whose_input_or_result_changed_is_searched_again(tree, out, watch):
    search(tree, out)
    inf = tree / "L100001" / "L100001_SAP0_BEAM14.inf"
    before = inf.stat()
    inf.write_text(inf.read_text().replace("58001", "58009"))
    os.utime(inf, ns=(before.st_atime_ns, before.st_mtime_ns))
    (out / "L100003" / "pulses.csv").unlink()
    watch.names.clear()
    search(tree, out)
    assert watch.names == ["1/13", "1/14", "3/13", "3/14"]


@pytest.mark.parametrize("change", ["nothing", "jobs", "setting", "version", "input", "checkpoint"])
def test_a_finished_beam_is_taken_over_only_if_nothing_that_matters_changed(tree, out, watch, monkeypatch, change):
    watch.interrupt("BEAM14", tree / "L100001", out, jobs=1)
    (checkpoint,) = out.glob(".sps-work/*/*")
    if change == "version":
        monkeypatch.setattr("sps.jobs.ledger.__version__", "99")
    elif change == "input":
        with (tree / "L100001" / "L100001_SAP0_BEAM13.singlepulse").open("a") as file:
            file.write("\n")
    elif change == "checkpoint":
        checkpoint.write_bytes(checkpoint.read_bytes()[8:])
    elif change == "jobs":
        monkeypatch.setattr("sps.workers.usable_cores", lambda: 1)
    options = {"setting": {"min_snr": 7}, "jobs": {"jobs": None}}.get(change, {})
    assert search(tree / "L100001", out, **options).candidates["snr"].tolist() == [15, 12]
    assert watch.names == ["1/13", "1/14"][change in ("nothing", "jobs") :]


def test_a_file_that_a_setting_names_is_part_of_the_fingerprint(tmp_path):
    for name, option in sps.base.settings.OPTIONS.items():
        if option.takes.is_path and name not in ("scratch", "catalogue", "raw"):
            (tmp_path / name).write_text("one")
            settings = sps.Settings(**{name: tmp_path / name})
            before = search_fingerprint(settings)
            (tmp_path / "copy").write_text("one")
            assert (
                search_fingerprint(settings) == search_fingerprint(sps.Settings(**{name: tmp_path / "copy"})) == before
            )
            (tmp_path / name).write_text("another")
            assert search_fingerprint(settings) != before


@pytest.mark.parametrize(("error", "words"), [(MemoryError, "not enough memory"), (IndexError, "IndexError in")])
def test_an_exception_costs_one_beam_and_the_next_run_tries_it_again(reference, tree, out, watch, error, words):
    def fail():
        raise error

    watch.victim, watch.trouble = "2_SAP0_BEAM14", fail
    with pytest.warns(sps.SpsWarning, match=f"L100002_SAP0_BEAM14: .*{words}"):
        survey = search(tree, out)
    assert [failure.split(":")[0] for failure in survey.failures if words in failure] == ["L100002_SAP0_BEAM14"]
    assert len(survey.candidates) == 3
    watch.victim, watch.names = None, []
    assert search(tree, out).failures == ()
    assert watch.names == ["2/13", "2/14"]


@forked
@pytest.mark.parametrize("always", [False, True])
def test_a_killed_worker_costs_at_most_the_beam_that_kills_it(reference, tree, out, watch, tmp_path, always):
    def die():
        if always or not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    watch.victim, watch.trouble = "3_SAP0_BEAM14", die
    with pytest.warns(sps.SpsWarning, match="BEAM14: the worker was killed") if always else nullcontext():
        survey = search(tree, out, jobs=2)
    assert (tmp_path / "died").exists()
    assert [failure.split(":")[0] for failure in survey.failures] == ["L100003_SAP0_BEAM14"] * always
    assert tables(out) == tables(reference / "out")


@forked
@pytest.mark.parametrize("how", ["ctrl-c", "term", "kill"])
def test_a_stopped_run_leaves_no_worker_and_resumes(reference, tree, out, watch, tmp_path, how):
    prelude = HANG_ON_BEAM_14.format(signal=str(tmp_path / "hanging"))
    with start_sps(prelude, tree / "L100001", "-o", out, "--no-plots", "--jobs", 2) as run:
        try:
            wait_for(lambda: (tmp_path / "hanging").exists() and list(out.glob(".sps-work/*/[!.]*")))
            workers = psutil.Process(run.pid).children()
            with pytest.raises(sps.SpsError, match="another run of sps is writing here"):
                search(tree, out)
            if how == "ctrl-c":
                os.killpg(run.pid, signal.SIGINT)
            else:
                run.send_signal(signal.SIGTERM if how == "term" else signal.SIGKILL)
            _, errors = run.communicate(timeout=30)  # which waits for the workers too: they hold the pipes
        finally:
            run.kill()
    assert len(workers) == 2
    endings = {"ctrl-c": (130, "sps: interrupted\n"), "term": (143, "sps: stopped\n"), "kill": (-signal.SIGKILL, "")}
    assert (run.returncode, errors) == endings[how]
    assert not list(out.rglob("*.part"))
    wait_for(lambda: is_free(out))
    search(tree / "L100001", out)
    assert watch.names == ["1/14"]
    assert tables(out) == tables(reference / "out" / "L100001")
    assert sorted(path.name for path in out.glob(".*")) == [".sps-done", ".sps-files"]


def is_free(folder):
    try:
        with claim(folder):
            return True
    except sps.SpsError:
        return False


@pytest.mark.parametrize("room", [0.001, 0.8])
def test_a_full_disk_gets_one_line_and_leaves_the_earlier_results(tree, out, room):
    """A limit on file size stands in: the smaller one stops the checkpoint, the larger the store."""
    search(tree / "L100001", out)
    before = contents(out)
    limit = int(room * (out / "sps.h5").stat().st_size)
    prelude = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    with start_sps(prelude, tree / "L100002", "-o", out, "--no-plots") as run:
        _, errors = run.communicate()
    assert (run.returncode, errors.count("\n")) == (2, 1)
    assert ("sps.h5" if room > 0.5 else "") + ": cannot be written: File too large" in errors
    assert {path: data for path, data in contents(out).items() if path.parts[0] != ".sps-work"} == before
