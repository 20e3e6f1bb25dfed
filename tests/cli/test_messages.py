"""What the command says on standard error."""

import logging
import re
import subprocess
import sys

import pytest
from synthetic import pulse, write_singlepulse

import sps
from sps.cli import main


@pytest.fixture
def beams(tmp_path):
    for name in ("a", "b"):
        write_singlepulse(tmp_path / "in" / f"{name}.singlepulse", pulse(100, 30, 20))
    return tmp_path / "in"


def search(beams, capsys, *flags):
    assert main([str(beams), "-o", str(beams.with_name("out")), "--no-plots", "--jobs", "2", *flags]) == 0
    return capsys.readouterr()


def test_verbose_logs_each_step_and_leaves_logging_as_it_was(beams, capsys):
    verbose = search(beams, capsys, "--verbose")
    steps = re.findall(r"^sps: \d\d:\d\d:\d\d (\w+)", verbose.err, re.MULTILINE)
    assert steps.count("Searched") == 2
    assert steps.index("Searching") < steps.index("Searched") < steps.index("Comparing") < steps.index("Writing")
    assert (logging.getLogger("sps").handlers, logging.getLogger("sps").level) == ([], logging.NOTSET)
    quiet = search(beams, capsys)
    assert "Searched" not in quiet.err
    assert quiet.out == verbose.out


def test_what_workers_warn_of_is_said_once_and_stored(beams, capsys):
    (line,) = [line for line in search(beams, capsys).err.splitlines() if "no band is known" in line]
    assert re.fullmatch(r"sps: warning: .* \(2 beams\)", line)
    assert line.removeprefix("sps: warning: ") in sps.load(beams.with_name("out")).warnings


def test_the_help_does_not_wait_for_numpy():
    """A search also counts on this, since it limits the threads of NumPy's BLAS before that is loaded."""
    code = "import sys; from sps.cli import parser_of; parser_of('search'); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
