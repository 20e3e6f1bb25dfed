"""The API reference is current and whole."""

import inspect
import re
import runpy

import pytest
from conftest import ROOT

import sps

WRITER = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
PUBLIC = dict(WRITER["public_names"]())


def documented(value):
    """The names that head an entry in a section of a NumPy-style docstring."""
    sections = inspect.getdoc(value).partition("\n---")[2]
    heads = re.findall(r"^([\w*, ]+?)(?: :.*)?$", sections, re.MULTILINE)
    return {name.strip("* ") for head in heads if not head.startswith(" ") for name in head.split(",")}


def test_the_page_is_what_the_docstrings_give():
    assert WRITER["PAGE"].read_text() == WRITER["page"](), "run `make docs`"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_parameters_and_its_result(name):
    value = PUBLIC[name]
    assert value.__doc__
    parameters = {parameter.name for parameter in WRITER["parameters_of"](value) or ()}
    assert parameters <= documented(value)
    if parameters and inspect.isroutine(value) and inspect.signature(value).return_annotation is not None:
        assert "Returns\n" in value.__doc__


def test_the_help_of_settings_gives_units_and_defaults():
    assert "link_time : float | None, in s, default None\n    events this close in time" in sps.Settings.__doc__
