"""Settings as flags."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from sps.base.settings import DEFAULTS, OPTIONS, Settings, flag_of


def allow_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Keep a southern Dec, such as -45:10:35 or -45°10'35", or -1e3, from being taken for a flag."""
    parser._negative_number_matcher = re.compile(r"^-\.?\d")


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str] = OPTIONS) -> None:
    """Add a flag for each of the named settings."""
    allow_negative_numbers(parser)
    sections: dict[str, Any] = {}
    for name in names:
        section, takes, text = OPTIONS[name]
        default = getattr(DEFAULTS, name)
        if section not in sections:
            sections[section] = parser.add_argument_group(section)
        add = sections[section].add_argument
        text = text.replace("%", "%%")
        if takes.is_switch:
            flag = flag_of(f"no_{name}" if default else name)
            add(flag, dest=name, action="store_const", const=not default, help=text)
        elif takes.is_list:
            add(flag_of(name), nargs="+", action="extend", metavar=takes.labels[0], help=text)
        elif len(takes.labels) > 1:
            add(flag_of(name), nargs=len(takes.labels), metavar=takes.labels, help=text)
        else:
            if default is not None:
                text += f" (default: {str(default).removesuffix('.0')})"
            add(flag_of(name), metavar=takes.labels[0], help=text)


def add_search_options(parser: argparse.ArgumentParser) -> None:
    """Add `--config`, and a flag for every setting."""
    parser.add_argument("--config", metavar="FILE", help="TOML, with any setting below as a key; a flag wins")
    add_settings(parser)


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Pick out the settings that were given as flags."""
    return {name: value for name, value in vars(args).items() if name in OPTIONS and value is not None}


def read_settings(args: argparse.Namespace) -> Settings:
    """Combine the flags with the file that `--config` names."""
    from sps.io.config import settings_from

    return settings_from(getattr(args, "config", None), given_settings(args))
