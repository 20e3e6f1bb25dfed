"""On a real Dask scheduler, with worker processes, all on loopback."""

import os
import signal
import socket
import threading
from contextlib import nullcontext

import cloudpickle
import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from surveys import tables, wait_for, write_survey
from synthetic import BAND, noise, pulse

import sps
from sps.cli import main

pytestmark = pytest.mark.slow


class Traffic(SchedulerPlugin):
    """The largest task and the largest result that the scheduler has handled, in bytes."""

    largest = 0

    def __init__(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "memory":
            task = self.scheduler.tasks[key]
            self.largest = max(self.largest, len(cloudpickle.dumps(task.run_spec)), task.nbytes)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=60, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    sps.search(write_survey(folder / "in"), folder / "out", plots=False, jobs=1)
    return folder


def test_the_scheduler_flag_gives_the_local_results_from_relative_paths(cluster, local, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "known.csv").write_text("name,ra,dec,dm\nfar,10,10,300\n")
    flags = ["--no-plots", "--scheduler", cluster.scheduler_address, "--catalogue", "known.csv"]
    assert main([os.path.relpath(local / "in"), "-o", "out", *flags]) == 0
    assert tables(tmp_path / "out") == tables(local / "out")


def test_events_from_memory_do_not_travel_through_the_scheduler(cluster, client):
    beams = {name: np.concatenate([noise(50_000), pulse(100, dm, 20)]) for name, dm in [("a", 20), ("b", 40)]}
    cluster.scheduler.add_plugin(traffic := Traffic(cluster.scheduler))
    result = sps.search(beams, band=BAND, executor=client)
    assert result.candidates.tobytes() == sps.search(beams, band=BAND, jobs=1).candidates.tobytes()
    assert 0 < traffic.largest < beams["a"].nbytes / 100


@pytest.mark.parametrize("retries", [3, 0])
def test_a_worker_killed_midway_changes_nothing_unless_dask_gives_up(cluster, client, local, tmp_path, retries):
    cluster.scheduler.allowed_failures = retries
    client.wait_for_workers(2)
    note = tmp_path / "busy"

    def stall_once():
        import time

        from sps.jobs import tasks

        def search_beam(given, settings, search=tasks.search_beam):
            if given.beam.name == "L100002_SAP0_BEAM13" and not note.exists():
                note.write_text(str(os.getpid()))
                time.sleep(600)
            return search(given, settings)

        tasks.search_beam = search_beam

    def kill_the_stalled_worker():
        wait_for(lambda: note.exists() and note.read_text())
        os.kill(int(note.read_text()), signal.SIGKILL)

    client.run(stall_once)
    killer = threading.Thread(target=kill_the_stalled_worker)
    killer.start()
    with nullcontext() if retries else pytest.warns(sps.SpsWarning, match="the worker was killed every time"):
        result = sps.search(local / "in", tmp_path / "out", plots=False, executor=client)
    killer.join()
    assert note.exists()
    if retries:
        assert result.failures == ()
        assert tables(tmp_path / "out") == tables(local / "out")
    else:
        assert "L100002_SAP0_BEAM13: the worker was killed every time, perhaps for want of memory" in result.failures


def test_a_scheduler_that_does_not_answer_gets_one_line(local, tmp_path, capsys):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main([str(local / "in"), "-o", str(tmp_path / "out"), "--scheduler", address]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{address}: no Dask scheduler answers" in line
