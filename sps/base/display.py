"""Results as a notebook shows them, and their tables as astropy has them."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from sps.base.tables import CandidateTable, Record, Table
from sps.errors import escape_controls

_UNITS = {
    "s": "time aligned width period period_error known_period residual raw_time raw_width duration width_high exposure "
    "scattering scattering_limit",
    "pc / cm3": "dm dm_error dm_galaxy known_dm raw_dm mean_dm dm_unit dm_step dm_low dm_high dm_offset dm_bias",
    "deg": "ra dec gl gb known_separation beam_radius fit_ra fit_dec fit_major fit_minor fit_angle",
    "MHz": "freq_low freq_high frequency freq_peak bandwidth scattering_freq",
    "d": "mjd",
    "Jy ms": "fluence",
    "Jy": "peak_flux",
    "MHz / s": "drift",
    "kpc": "distance",
    "1 / h": "rate rate_low rate_high",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}

# The columns of the HTML table: heading and format. One that is empty throughout is left out.
_SHOWN = {
    "id": ("id", "d"),
    "pointing": ("Pointing", ""),
    "beam": ("Beam", ""),
    "dm": ("DM", ".2f"),
    "dm_galaxy": ("Galaxy's DM", ".0f"),
    "n_pulses": ("Pulses", ",d"),
    "peak_snr": ("Peak S/N", ".1f"),
    "time": ("Time (s)", ".3f"),
    "width": ("Width (s)", ".3g"),
    "period": ("Period (s)", ".7g"),
    "period_frame": ("Frame", ""),
    "known_source": ("Known source", ""),
    "evidence": ("Evidence", ""),
}
_N_ROWS, _N_NOTES = 10, 5  # that are shown


def counts_of(totals: Table, n_candidates: int, n_warnings: int, n_failures: int) -> str:
    """Say in one line how much a search found. `totals` are its POINTING rows."""
    counts = {
        "candidate": n_candidates,
        "accepted pulse": int(totals["n_accepted"].sum()),
        "beam": int(totals["n_beams"].sum()),
    }
    if len(totals) > 1:
        counts["pointing"] = len(totals)
    if n_warnings:
        counts["warning"] = n_warnings
    if n_failures:
        counts["failure"] = n_failures
    return ", ".join(f"{count:,} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())


def as_html(title: str, candidates: CandidateTable, notes: Sequence[str]) -> str:
    """Write a title, the best candidates and the first few notes as HTML."""
    best = candidates[:_N_ROWS]
    names = [name for name in _SHOWN if name in (best.dtype.names or ()) and any(_cell(row, name) for row in best)]
    parts = [f"<p><b>{_text(title)}</b></p>"]
    if len(best):
        head = "".join(f"<th>{_text(_SHOWN[name][0])}</th>" for name in names)
        rows = ["".join(f"<td>{_text(_cell(row, name))}</td>" for name in names) for row in best]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    if len(candidates) > len(best):
        parts.append(f"<p>... and {len(candidates) - len(best):,} more: <code>to_table()</code> has all.</p>")
    if notes:
        shown = list(notes[:_N_NOTES])
        if len(notes) > _N_NOTES:
            shown.append(f"... and {len(notes) - _N_NOTES:,} more")
        parts.append("<ul>" + "".join(f"<li>{_text(note)}</li>" for note in shown) + "</ul>")
    # These classes keep MathJax from typesetting a name that has dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(row: Record, name: str) -> str:
    value = row[name].item()
    if isinstance(value, float) and math.isnan(value):
        return ""
    return format(value, _SHOWN[name][1])


def _text(text: str) -> str:
    return escape(escape_controls(text))


def with_units(table: Table) -> Any:
    """Copy a table into an astropy QTable."""
    from astropy.table import QTable

    units = {name: _UNIT_OF.get(name.removesuffix("_error")) for name in table.dtype.names or ()}
    if "drift_scatter" in units:  # This `drift` is a pulse's, of its time with DM.
        units["drift"] = None
    return QTable(table, units={name: unit for name, unit in units.items() if unit})
