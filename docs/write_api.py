"""Write docs/api.md from the docstrings of the public names. `make docs` runs it."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import sps
import sps.simulate
from sps.base.result import BeamResult, Findings, Waterfall
from sps.physics import Band

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

`make docs` writes this page from the docstrings, which `help()` also shows. [Python](python.md) has examples.
"""
MADE_BY_SPS = (sps.Result, sps.Survey, BeamResult, Waterfall)  # whose constructors are not public


def public_names() -> Iterator[tuple[str, Any]]:
    """Every public function and class, each class followed by its own public methods and properties."""
    names = {f"sps.{name}": getattr(sps, name) for name in sps.__all__}
    names["BeamResult"] = BeamResult
    names["Waterfall"] = Waterfall
    names["sps.physics.Band"] = Band
    names |= {f"sps.simulate.{name}": getattr(sps.simulate, name) for name in sps.simulate.__all__}
    for name, value in sorted(
        names.items(), key=lambda item: (item[0].count(".") > 1, not inspect.isfunction(item[1]))
    ):
        if inspect.isfunction(value) or inspect.isclass(value):
            yield name, value
        if inspect.isclass(value):
            for member, definition in (vars(value) | (vars(Findings) if value is sps.Result else {})).items():
                is_member = inspect.isroutine(definition) or isinstance(definition, property | cached_property)
                if is_member and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(value, member)


def parameters_of(value: Any) -> list[inspect.Parameter] | None:
    """What a user passes in a call, without annotations. None for what users do not call."""
    if not callable(value) or value in MADE_BY_SPS or isinstance(value, enum.EnumType):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        return None
    return [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]


def entry(name: str, value: Any) -> str:
    """A heading, the call, and the docstring."""
    is_member = not inspect.isclass(value) and name.split(".")[-2][0].isupper()
    text = f"{'###' if is_member else '##'} {name}\n\n"
    parameters = parameters_of(value)
    if parameters is not None and value is not sps.Settings:
        call = str(inspect.Signature(parameters)).replace(repr(sps.Settings()), "Settings()")
        text += f"`{name.split('.')[-1]}{call}`\n\n"
    text += as_markdown(inspect.getdoc(value) or "")
    if isinstance(value, enum.EnumType):
        text += "\n\n" + ", ".join(f"`{key}` = {member.value}" for key, member in value.__members__.items())
    return text + "\n"


def as_markdown(docstring: str) -> str:
    """Turn each NumPy-style section into a list."""
    text, *sections = re.split(r"\n+(\w[\w ]*)\n-{3,}\n", docstring)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        text += f"\n\n**{title}**\n"
        if title in ("Notes", "Examples"):
            text += "\n" + body
            continue
        for item in re.split(r"\n(?=\S)", body.strip()):
            head, _, meaning = item.partition("\n")
            term, _, kind = head.partition(" : ")
            line = f"- `{term}` ({kind})" if kind else f"- `{term}`"
            if meaning:
                line += ": " + meaning
            text += "\n" + textwrap.fill(" ".join(line.split()), 120, subsequent_indent="  ", break_on_hyphens=False)
    return text


def page() -> str:
    """The whole reference."""
    return "\n".join([INTRODUCTION, *(entry(name, value) for name, value in public_names())])


if __name__ == "__main__":
    PAGE.write_text(page())
