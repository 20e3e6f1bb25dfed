"""A program written against a release keeps working. The fixture may be added to, but never taken from."""

import json
import tomllib

import pytest
from conftest import ROOT
from released import describe

RELEASED = json.loads((ROOT / "tests" / "fixtures" / "released.json").read_text())


@pytest.fixture(scope="module")
def today():
    return describe()


def test_no_released_name_flag_default_or_number_is_gone(today):
    gone = [f"{subject}: {name}" for subject in RELEASED for name in RELEASED[subject] if name not in today[subject]]
    assert gone == []


def test_parameters_and_columns_keep_their_places(today):
    for subject, names in RELEASED.items():
        if subject.startswith(("parameters", "columns")):
            assert today[subject][: len(names)] == names, subject


def test_a_released_function_needs_no_new_argument(today):
    for subject in RELEASED:
        if subject.startswith(("parameters", "keywords")):
            added = set(today[subject]) - set(RELEASED[subject])
            assert [name for name in added if "=" not in name and "*" not in name] == [], subject


def test_the_script_keeps_its_entry_point():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["sps"] == "sps.cli:main"
