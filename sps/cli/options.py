"""Settings as flags."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from sps.base.settings import DEFAULTS, OPTIONS, Settings, flag_of


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str] = OPTIONS) -> None:
    # A southern Dec, such as -45:10:35, would otherwise be taken for a flag.
    parser._negative_number_matcher = re.compile(r"^-[\d.][\d.:dmse+-]*$")
    sections: dict[str, Any] = {}
    for name in names:
        option, default = OPTIONS[name], getattr(DEFAULTS, name)
        if option.section not in sections:
            sections[option.section] = parser.add_argument_group(option.section)
        add = sections[option.section].add_argument
        text = option.help.replace("%", "%%")
        if not option.metavar:
            flag = flag_of(f"no_{name}" if default else name)
            add(flag, dest=name, action="store_const", const=not default, help=text)
        elif option.metavar.endswith("..."):
            add(flag_of(name), nargs="+", action="extend", metavar=option.metavar[:-3], help=text)
        elif len(words := tuple(option.metavar.split())) > 1:
            add(flag_of(name), nargs=len(words), metavar=words, help=text)
        else:
            shown = "" if default is None else f" (default: {default if isinstance(default, str) else f'{default:g}'})"
            add(flag_of(name), metavar=option.metavar, help=text + shown)


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name in OPTIONS and value is not None}


def read_settings(args: argparse.Namespace) -> Settings:
    from sps.io.config import settings_from

    return settings_from(getattr(args, "config", None), given_settings(args))
