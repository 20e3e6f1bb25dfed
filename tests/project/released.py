"""List the names that users may rely on. Run it at a release, and add what it prints to fixtures/released.json."""

import argparse
import importlib
import inspect
import json
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import sps
import sps.simulate
from sps.cli import COMMANDS, main
from sps.physics import Band

STORED = Path(__file__).parents[1] / "fixtures" / "format1"
MADE_BY_SPS = ("Result", "Survey", "Rejection", "Trait")  # users do not call these classes
INTERNAL = ("store", "notices", "injectors", "read_pulses", "n_reused", "of", "packed")


def describe():
    """Lists of names, by subject."""
    public = {"sps.physics.Band": Band, "sps.cli.main": main}
    promises = {}
    for module in (sps, sps.simulate):
        promises[f"names {module.__name__}"] = sorted(module.__all__)
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in public.items():
        promises |= _of_object(name, value)
    for command in COMMANDS:
        promises |= _of_command(command)
    for kind in (sps.Rejection, sps.simulate.Trait):
        promises[f"numbers {kind.__name__}"] = [f"{name}={item.value}" for name, item in kind.__members__.items()]
    return promises | _of_results()


def _of_object(name, value):
    promises = {}
    if inspect.isfunction(value):
        promises |= _parameters(name, value)
    elif inspect.isclass(value):
        promises[f"members {name}"] = _members(value)
        promises[f"bases {name}"] = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
        if issubclass(value, Exception):
            if inspect.isfunction(value.__init__):
                promises |= _parameters(name, value)
        elif value.__name__ not in MADE_BY_SPS:
            promises |= _parameters(name, value)
        for member in _members(value):
            if inspect.isroutine(getattr(value, member, None)) and _is_ours(getattr(value, member)):
                promises |= _parameters(f"{name}.{member}", getattr(value, member))
    return promises


def _is_ours(method):
    return (getattr(method, "__module__", None) or "").startswith("sps.")


def _members(kind):
    inherited = {name for base in kind.__mro__ if not base.__module__.startswith("sps") for name in vars(base)}
    names = {*dir(kind), *vars(kind)} - inherited
    if is_dataclass(kind):
        names |= {field.name for field in fields(kind)}
    return sorted(name for name in names if not name.startswith("_") and name not in INTERNAL)


def _parameters(name, function):
    by_place, by_name = [], []
    for parameter in inspect.signature(function).parameters.values():
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            is_settings = isinstance(parameter.default, sps.Settings)
            text += "=Settings()" if is_settings else f"={parameter.default!r}"
        is_keyword = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        (by_name if is_keyword else by_place).append(text)
    return {f"parameters {name}": by_place, f"keywords {name}": by_name}


def _of_command(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"sps.cli.{command}").add_arguments(parser)
    flags = []
    for action in parser._actions:
        for flag in action.option_strings or [action.metavar or action.dest]:
            flags.append(f"{flag} nargs={action.nargs} default={action.default}")
            flags += [f"{flag} {choice}" for choice in action.choices or ()]
    return {f"flags {command}": flags}


def _of_results():
    survey = sps.load(STORED / "survey")
    events = {"time": [1.0] * 9, "dm": 30 + np.arange(9) / 100, "snr": [9] * 9, "width": [0.01] * 9}
    result = sps.search(events, band=(120, 150), jobs=1)
    beam = result.read_beam("events")
    tables = {
        "candidates": result.candidates,
        "pulses": result.pulses,
        "survey candidates": survey.candidates,
        "survey pulses": survey.pulses,
        "all pulses": beam.pulses,
        "events": beam.events.table,
        "trials": beam.events.trials,
    }
    promises = {f"columns {name}": list(table.dtype.names) for name, table in tables.items()}
    promises["names features"] = list(beam.features.dtype.names)
    promises["members a beam's result"] = _members(type(beam))
    promises["members aligned events"] = _members(type(beam.events))
    return promises


if __name__ == "__main__":
    lines = [f"{json.dumps(subject)}: {json.dumps(names)}" for subject, names in describe().items()]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
