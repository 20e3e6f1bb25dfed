"""The script with which the Makefile prepares its virtual environment."""

import os
import subprocess
import sys
import venv

import pytest
from conftest import ROOT

pytestmark = pytest.mark.slow


def make_venv(python, folder, **environment):
    command = ["sh", ROOT / "make_venv.sh", python, folder]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def test_an_environment_left_without_pip_is_mended_and_then_left_alone(tmp_path):
    venv.create(tmp_path, symlinks=True)
    assert make_venv(sys.executable, tmp_path, CC="true").returncode == 0
    subprocess.run([tmp_path / "bin" / "python", "-c", "import pip"], check=True)
    stamp = (tmp_path / "has-pip").stat().st_mtime_ns
    assert make_venv(sys.executable, tmp_path, CC="true").returncode == 0
    assert (tmp_path / "has-pip").stat().st_mtime_ns == stamp


def test_a_python_without_ensurepip_names_its_package(tmp_path):
    python = script(tmp_path / "python", 'case "$2" in *ensurepip*) exit 1;; esac')
    done = make_venv(python, tmp_path / "venv")
    assert (done.returncode, done.stderr.split()[-1]) == (1, "python3-venv")
    assert not (tmp_path / "venv").exists()


@pytest.mark.parametrize(
    ("compiler", "package"), [("exit 127", "build-essential"), ("grep -v Python.h", "python3-dev")]
)
def test_a_missing_compiler_or_header_names_its_package(tmp_path, compiler, package):
    script(tmp_path / "venv" / "bin" / "python", "true")
    done = make_venv(sys.executable, tmp_path / "venv", CC=script(tmp_path / "cc", compiler))
    assert (done.returncode, done.stderr.split()[-1]) == (1, package)
