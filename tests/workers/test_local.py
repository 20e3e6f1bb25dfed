"""Worker processes on this machine."""

import os
import re
import subprocess
import sys

import pytest
from conftest import ROOT

from sps.notices import collecting, warn
from sps.workers import run_all

pytestmark = pytest.mark.slow

FORCE_METHOD = """\
import multiprocessing
import sps.workers.local
sps.workers.local._CONTEXT = multiprocessing.get_context({method!r})
sps.workers.usable_cores = lambda: 2
print("the script runs")
"""


def warn_and_tell_process(number):
    warn(f"task {number}")
    return os.getpid()


def test_notices_arrive_from_worker_processes_in_the_order_of_the_tasks():
    with collecting() as notices:
        processes = run_all(warn_and_tell_process, [(number,) for number in range(5)], 2, "Testing")
    assert os.getpid() not in processes
    assert [notice.text for notice in notices] == [f"task {number}" for number in range(5)]


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_the_readme_example_needs_no_main_guard_where_workers_are_not_forked(tmp_path, method):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    script = tmp_path / "script.py"
    script.write_text(FORCE_METHOD.format(method=method) + example + "import __main__\nassert __main__.result\n")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("the script runs") == done.stdout.count("L999001_SAP0_BEAM16") == 1
