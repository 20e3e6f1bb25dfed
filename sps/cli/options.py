"""The arguments that several commands share: settings as flags, and the ids by which a user names candidates.

Whatever reads a store is imported only when it is needed, which keeps `sps --help` quick.
"""

import argparse
import re
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from sps.base.names import PLOTS_NAME, STORE_NAME, sheet_name
from sps.base.settings import DEFAULTS, OPTIONS, Settings, flag_of
from sps.errors import escape_controls

_MOST_NAMED = 5  # candidates in a note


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


def note_local_ids(path: Path, ids: Collection[int] = ()) -> None:
    """If `path` is one pointing of a survey, say how the survey's pages number these candidates, or by default any."""
    from sps.io.results.store import store_of
    from sps.jobs.plots import membership

    store = store_of(path)
    listed = membership(store.parent) if store.name == STORE_NAME else None
    if listed is None:
        return
    survey, member = listed
    pairs = [
        f"{local_id} is {source['id']}"
        for local_id, source in member.sources.items()
        if local_id != source["id"] and (not ids or local_id in ids)
    ]
    if len(pairs) > _MOST_NAMED:
        pairs[_MOST_NAMED:] = ["..."]
    if pairs:
        text = f"candidates have this pointing's own ids here. On the survey's pages and sheets, {', '.join(pairs)}."
        print(escape_controls(f"sps: note: {text} To use those numbers, give {survey.folder}"), file=sys.stderr)


def sheets_in_survey(path: Path, ids: Collection[int]) -> dict[int, Path]:
    """Find the sheets of a survey's candidates, which are named by their pointings' ids. A pointing gives none."""
    from sps.io.results.loading import load_survey
    from sps.io.results.store import SURVEY_FORMAT, format_of, store_of

    store = store_of(path)
    if format_of(store) != SURVEY_FORMAT:
        return {}
    survey = load_survey(path)
    folders = dict(survey.totals[["name", "folder"]].tolist())
    return {
        number: store.parent.absolute() / folders[pointing] / PLOTS_NAME / f"{sheet_name(local_id)}.png"
        for number, pointing, local_id in survey.candidates[["id", "pointing", "local_id"]].tolist()
        if number in ids
    }
