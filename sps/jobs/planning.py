"""Choose the DM plan of a raw search from the settings, and say what it leaves out."""

from sps.base.settings import DEFAULTS, Settings
from sps.base.spectra import Header
from sps.detect.plan import LEAST_SHARE, MOST_DOWNSAMPLING, Plan, Step, default_widest, highest_dm_held, make_plan
from sps.errors import InputError, SpsError
from sps.io.raw.dm_plan import gaps_in, read_dm_plan
from sps.notices import warn

_HEAVY_LOSS = 0.5  # of a narrow pulse's S/N. A plan that costs more probably has a mistake in it.
_GAPS_NAMED = 3


def plan_for(header: Header, settings: Settings) -> Plan:
    """Return the user's DM plan, or else make one, within the range of DM that is asked for and that the data hold."""
    widest = default_widest(header) if settings.max_width == DEFAULTS.max_width else settings.max_width
    if not (settings.dm_range or settings.dm_plan):
        return make_plan(header, None, settings.max_loss, widest)
    steps = _users_steps(header, settings.dm_plan) if settings.dm_plan else []
    low, high = settings.dm_range or (steps[0].first_dm, steps[-1].last_dm)
    low = max(low, 0.0)
    if high < low:
        raise SpsError(f"--dm-range ends at {high:g}, and raw data are searched from DM 0 up")
    held = min(float(f"{highest_dm_held(header, LEAST_SHARE):.2g}"), 1e5)
    too_short = f"{header.duration:.4g} s of data hold too little of a sweep above DM {held:g}"
    if low > held:
        raise InputError(header.path, f"{too_short}, so they cannot be searched from DM {low:g}")
    if high > held:
        warn(f"{header.path}: {too_short}, so the search stops there")
        high = held
    if not settings.dm_plan:
        return make_plan(header, (low, high), settings.max_loss, widest)

    kept = tuple(filter(None, (step.within(low, high) for step in steps)))
    if not kept:
        raise InputError(settings.dm_plan, "none of its trials lies within --dm-range")
    try:
        plan = Plan(header, kept, widest)
    except SpsError as error:
        raise InputError(settings.dm_plan, str(error)) from None
    _warn_of_weaknesses(plan, settings.dm_plan, (low, high))
    return plan


def _users_steps(header: Header, path: str) -> list[Step]:
    """Read a plan's rows, and make of them steps that the search can take: in order, and with no DM twice."""
    steps: list[Step] = []
    for row in sorted(read_dm_plan(path, header.sample_time), key=lambda row: (row.first_dm, row.downsampling)):
        # Other programs downsample by any whole number. The power of two below it loses no more S/N.
        downsampling = min(1 << (row.downsampling.bit_length() - 1), MOST_DOWNSAMPLING)
        step = Step(*row)._replace(downsampling=downsampling)
        unsearched = steps[-1].last_dm + min(steps[-1].dm_step, step.dm_step) / 2 if steps else 0.0
        kept = step.within(unsearched, step.last_dm)
        # Rows commonly share the trial at which they meet.
        if kept is None or kept.n_trials < step.n_trials - 1:
            overlap = f"DM {step.first_dm:g} to {min(steps[-1].last_dm, step.last_dm):g}"
            warn(f"{path}: two rows cover {overlap}, and only the one that begins lower is followed there")
        if kept:
            steps.append(kept)
    return steps


def _warn_of_weaknesses(plan: Plan, path: str, dm_range: tuple[float, float]) -> None:
    """Say where a user's plan would lose a burst within the range of DM."""
    first, last = plan.steps[0], plan.steps[-1]
    gaps = gaps_in(plan.trials["dm"])
    if dm_range[0] < first.first_dm - first.dm_step:
        gaps.insert(0, (dm_range[0], first.first_dm))
    if dm_range[1] > last.last_dm + 2 * last.dm_step:
        gaps.append((last.last_dm, dm_range[1]))
    if gaps:
        named = ", nor ".join(f"between DM {low:g} and {high:g}" for low, high in gaps[:_GAPS_NAMED])
        more = f", nor in {len(gaps) - _GAPS_NAMED} more gaps" if len(gaps) > _GAPS_NAMED else ""
        warn(f"{path}: the plan has no trials {named}{more}, so a burst there may be lost")
    worst = max(plan.steps, key=plan.loss)
    if plan.loss(worst) > _HEAVY_LOSS:
        where = f"from DM {worst.first_dm:g} to {worst.last_dm:g}"
        warn(f"{path}: {where}, the plan costs a narrow pulse up to {plan.loss(worst):.0%} of its S/N in these data")
