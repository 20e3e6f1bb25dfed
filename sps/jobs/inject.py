"""`sps inject`: add bursts to raw data, run the whole search, and follow each burst through it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base.names import COMPLETENESS_NAME
from sps.base.result import BeamResult, Result
from sps.base.settings import Settings, flag_of
from sps.base.tables import Array, Kind, Record, Rejection, Table, as_printed, columns_of, stacked, table_of
from sps.classify.classifier import classify_pulses
from sps.confirm.sites import check_site
from sps.confirm.verdict import ABSENT, NARROW_BAND
from sps.errors import InputError, SpsError, escape_controls
from sps.io.config import settings_from
from sps.io.raw.arrays import Spectra
from sps.io.raw.recordings import beam_of_spectra
from sps.io.results.folder import locked, remove
from sps.io.results.injections import INJECTED, INJECTION, round_folder, write_injections
from sps.jobs.raw_search import RawInput, open_search, raw_inputs
from sps.jobs.search import PathLike, search_found
from sps.jobs.survey_folders import refuse_to_mix
from sps.jobs.tasks import paths_in
from sps.notices import HEADLINE, Notice, collecting, log, merged, pass_on, warn
from sps.physics import Band
from sps.sift.sources.false_rate import false_rate_of, least_lone_snr
from sps.simulate.bursts import Injection
from sps.simulate.population import Population, Range, at_burst, could_make, draw_bursts, fewest_rounds, place_bursts

_MANY_BURSTS = 1000  # This is a size. More take seconds to place, so the user is told first.

# Where a burst can be lost, in the order of the search. The last, empty stage is for a burst that is found.
STAGES = ("search", "grouping", "cuts", "fit", "classifier", "other beams", "candidates", "raw check", "")
_STAGE_OF = dict.fromkeys(Rejection, "classifier") | {
    Rejection.FEW_EVENTS: "cuts",
    Rejection.LOW_SNR: "cuts",
    Rejection.LOW_DM: "cuts",
    Rejection.OUT_OF_RANGE: "cuts",
    Rejection.MANY_BEAMS: "other beams",
}


class Fate(NamedTuple):
    """What became of a burst."""

    lost_at: str  # one of STAGES
    reason: str
    found_snr: float


def inject(
    raw: PathLike | Iterable[PathLike] | Spectra,
    out: PathLike | None = None,
    *,
    count: int = 100,
    seed: int = 0,
    snr: float | Range | None = None,
    dm: float | Range | None = None,
    width: float | Range | None = None,
    scattering: float | Range | None = None,
    band_share: float | Range | None = None,
    config: PathLike | Settings | None = None,
    **options: Any,
) -> Table:
    """Add bursts to raw data, search them, and say what became of each, as `sps inject` does. The data do not change.

    Parameters
    ----------
    raw : path, list of paths, or Spectra
        Files, folders or globs of raw data, or raw data in memory.
    out : path, optional
        The folder for `injections.csv`, the plot of completeness, and the search. Without it nothing is written.
    count, seed : int
        The bursts in each beam. The same seed gives the same bursts.
    snr, dm, width, scattering, band_share : float or (lowest, highest), optional
        What the bursts are drawn from. Times are in seconds, and docs/inject.md has the defaults.
    config, **options
        The search's settings, as for `search`.

    Returns
    -------
    structured ndarray
        A row for each burst, with the columns of `injections.csv`.
    """
    settings = settings_from(config, options)
    given = {"snr": snr, "dm": dm, "width": width, "scattering": scattering, "band_share": band_share}
    ranges = {name: _range(name, values) for name, values in given.items() if values is not None}
    folder = None if out is None else Path(out)
    injections = run_rounds(raw, folder, Population(count, seed, **ranges), settings)
    if folder:
        with locked(folder):
            write_injections(injections, folder)
            remove(folder / f"{COMPLETENESS_NAME}.{suffix}" for suffix in ("png", "pdf"))
            if settings.plots:
                from sps.report.sheets.completeness import draw_completeness

                draw_completeness(injections, folder / f"{COMPLETENESS_NAME}.{settings.plot_format}")
    return injections


def _range(name: str, values: float | Range) -> Range:
    numbers = np.ravel(values)
    if numbers.dtype.kind not in "iuf" or len(numbers) not in (1, 2):
        raise SpsError(f"{flag_of(name)} takes one value, or the lowest and the highest")
    return float(numbers[0]), float(numbers[-1])


def _inputs_of(raw: PathLike | Iterable[PathLike] | Spectra) -> list[RawInput]:
    if isinstance(raw, Spectra):
        check_site(raw.site)
        return [RawInput(beam_of_spectra(raw), spectra=raw)]
    if (paths := paths_in(raw)) is None:
        raise SpsError("bursts are added to raw data, and these are events")
    return raw_inputs(paths)


def run_rounds(
    raw: PathLike | Iterable[PathLike] | Spectra, out: Path | None, population: Population, settings: Settings
) -> Table:
    """Search raw data with bursts added to each beam, and return an INJECTION row for each burst.

    Bursts that cannot all be kept apart in one search are shared among several, the rounds.
    """
    if out:
        refuse_to_mix(out, injected=True, joins_survey=True)
    inputs = [replace(item, beam=replace(item.beam, name=item.name + INJECTED)) for item in _inputs_of(raw)]
    rounds = _plan_rounds(inputs, population, settings)
    n_rounds = max(map(len, rounds.values()))
    if n_rounds > 1:
        log.log(HEADLINE, "To keep %d bursts apart, the data are searched %d times", population.count, n_rounds)

    tables = [np.zeros(0, INJECTION)]
    notices: list[Notice] = []
    for number in range(1, n_rounds + 1):
        bursts = {name: by_round[number - 1] for name, by_round in rounds.items() if number <= len(by_round)}
        # Beams with no bursts left are searched too, for the comparison between beams.
        injected = [_with_bursts(item, bursts.get(item.name), settings) for item in inputs if item.name in rounds]
        round_settings = settings if number == 1 else replace(settings, plots=False)
        searched = search_found(injected, out and round_folder(out, number), round_settings, show_plans=number == 1)
        notices += [notice for notice in searched.notices if notice not in notices]
        for result in searched.pointings.values():
            tables += [follow_bursts(result, name, bursts[name], number) for name in result.beams if name in bursts]
    pass_on(merged(notices))
    return stacked(tables)


def follow_bursts(result: Result, name: str, bursts: Table, number: int = 1) -> Table:
    """Return an INJECTION row for each BURST row that was in one beam, in round `number`.

    A burst counts as found only if it would be a candidate by itself: others at its DM must not have helped it.
    """
    beam = result.read_beam(name)
    assert beam.beam.inf.band
    settings = replace(result.settings, neighbours=False)
    lone_rejections = classify_pulses(beam.events, beam.pulses, settings)["rejection"]
    # Of all the pulses that may be a burst, the one that came furthest tells its fate.
    fates = [max(_fates(result, beam, beam.beam.inf.band, lone_rejections, burst), key=_progress) for burst in bursts]
    columns: dict[str, Sequence[object] | Array] = {key: [getattr(fate, key) for fate in fates] for key in Fate._fields}
    columns |= columns_of(bursts) | {"beam": np.full(len(bursts), name), "round": np.full(len(bursts), number)}
    injections = table_of(INJECTION, len(bursts), **{key: np.asarray(values) for key, values in columns.items()})
    injections["found"] = injections["lost_at"] == ""
    return injections


def _progress(fate: Fate) -> tuple[int, float]:
    return STAGES.index(fate.lost_at), fate.found_snr


def _fates(result: Result, beam: BeamResult, band: Band, lone_rejections: Array, burst: Record) -> Iterator[Fate]:
    """Say what became of each pulse that may be the burst. If there is none, say what became of its events."""
    pulses = beam.pulses
    rows = np.flatnonzero(at_burst(burst, pulses, band, pulses["dm_step"]) & could_make(burst, pulses))
    least_snr = least_lone_snr(false_rate_of(beam.beam), len(result.beams), result.settings)
    for row in rows:
        snr = float(as_printed(pulses["snr"][row]))
        if rejection := Rejection(lone_rejections[row] or pulses["rejection"][row]):
            kind = Kind(pulses["kind"][row])
            if rejection == Rejection.RIVAL:
                yield Fate("fit", f"taken for {kind.name.lower()} interference", snr)
            elif kind == Kind.NONE and beam.events.fits is not None:
                yield Fate("search", "too faint to trigger a fit", snr)
            elif kind == Kind.WING:
                yield Fate("fit", "masked as a part of a brighter signal", snr)
            else:
                yield Fate(_STAGE_OF[rejection], rejection.label, snr)
            continue
        pulse_id = result.store.summary(beam.beam.name).first_pulse + row
        candidate_id = result.pulses["candidate"][result.pulses["id"] == pulse_id]
        candidate = result.candidates[result.candidates["id"] == candidate_id]
        if not len(candidate) or snr <= least_snr:
            yield Fate("candidates", "too faint for a candidate of one pulse", snr)
        elif candidate["raw_check"][0] in (ABSENT, NARROW_BAND):
            yield Fate("raw check", str(candidate["raw_check"][0]), snr)
        else:
            yield Fate("", "", snr)
    if not len(rows):
        events = beam.events
        nearby = events.table[at_burst(burst, events.table, band, events.spread(events.trials["step"]))]
        nearby = nearby[could_make(burst, nearby)]
        if len(nearby):
            yield Fate("grouping", "its events joined another pulse", float(as_printed(nearby["snr"]).max()))
        else:
            yield Fate("search", "no event", np.nan)


def _plan_rounds(inputs: Sequence[RawInput], population: Population, settings: Settings) -> Mapping[str, list[Table]]:
    """Draw each beam's bursts, and share them among rounds. A beam that cannot be used is skipped, unless all are."""
    rounds, errors = {}, []
    for index, item in enumerate(inputs):
        rng = np.random.default_rng([population.seed, index])
        try:
            with collecting():  # the search itself will give these warnings
                raw, plan = open_search(item, settings)
            low, high = plan.trials["dm"][[0, -1]]
            bursts = draw_bursts(raw.header, (low, high), population, rng)
            n_rounds = fewest_rounds(raw.header, bursts, settings.time_range)
            if population.count > _MANY_BURSTS:
                text = "Placing %d bursts in %s, which will be searched at least %d times"
                log.log(HEADLINE, text, population.count, escape_controls(item.name), n_rounds)
            rounds[item.name] = place_bursts(raw.header, bursts, rng, settings.time_range)
        except InputError as error:
            errors.append(error)
            continue
        if bursts["dm"].min() < low or bursts["dm"].max() > high:
            warn(f"some bursts lie outside the DMs searched, {low:g} to {high:g}: see --dm and --dm-range")
    if not rounds:
        raise errors[0]
    pass_on(Notice(str(error), is_failure=True) for error in errors)
    return rounds


def _with_bursts(item: RawInput, bursts: Table | None, settings: Settings) -> RawInput:
    if bursts is None:
        return item
    with collecting():
        raw, _ = open_search(item, settings)
    return replace(item, inject=Injection(raw, bursts))
