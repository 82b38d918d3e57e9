"""What a scenario does to the site, step by step, in a power engineer's words."""

import math
from collections.abc import Iterator

from hil.faults.base import ALL, Fault
from hil.faults.plant import LineOpen, LoadChange
from hil.metrics.figures import name_and_unit
from hil.scenario.file import Scenario
from hil.scenario.orders import TimedOrder

MAX_STEPS = 100  # that are put into words

_WITHOUT_SETTINGS = {"pmu-bias": "voltage 0.1 pu", "pmu-gain": "voltage gain 0.9"}
_EVERY = {"der": "every inverter", "bus": "the site", "diesel": "every diesel set", "pv": "all PV"}
_EVERY |= dict.fromkeys(("reading", "meter"), "every measured place")


def timeline(scenario: Scenario) -> list[tuple[float, float, Fault | TimedOrder]]:
    """Each step's start and end, in order. One that is never undone ends as it starts."""
    steps: list[tuple[float, float, Fault | TimedOrder]] = [(each.at_s, each.at_s, each) for each in scenario.orders]
    steps += [(f.start_s, f.end_s if f.end_s < scenario.duration_s else f.start_s, f) for f in scenario.faults]
    return sorted(steps, key=lambda step: step[0])


def procedure(scenario: Scenario) -> list[str]:
    """How the run begins and ends, and then its steps, which the plots mark by number."""
    spec, steps = scenario.spec, timeline(scenario)
    where = "on the grid" if any(grid.closed for grid in spec.grids) else "as an island"
    frame = f"Start in the steady state, {where}, and run for {scenario.duration_s:g} s."
    frame += " Loads or PV follow their profiles." * bool(spec.curves)
    frame += " Loads wander at random." * any(load.wander_pct for load in spec.loads)
    frame += f" These are the first {MAX_STEPS} of {len(steps):,} steps." * (len(steps) > MAX_STEPS)
    return [frame, *(_step_words(*step) for step in steps[:MAX_STEPS])]


def happening(fault: Fault) -> str:
    every = _EVERY.get(fault.aimed_at, f"every {fault.aimed_at}")
    target = every if fault.target == ALL else ", ".join((fault.target, *getattr(fault, "also", ())))
    return fault.words.format(target)


def _step_words(start_s: float, end_s: float, what: Fault | TimedOrder) -> str:
    when = f"At {start_s:.7g} s" if math.isclose(start_s, end_s) else f"From {start_s:.7g} to {end_s:.7g} s"
    if isinstance(what, TimedOrder):
        return f"{when}: The operator orders {', '.join(_assignments(what.settings))}."
    settings = ", ".join(_settings(what)) or _WITHOUT_SETTINGS.get(what.kind)
    return f"{when}: {happening(what)}{f' ({settings})' if settings else ''}."


def _settings(fault: Fault) -> Iterator[str]:
    """A fault's own, with the defaults that are not zero."""
    if isinstance(fault, LineOpen):
        yield from [f"it closes again at up to {fault.max_angle_deg:g}° of difference"] * bool(fault.duration_s)
        return
    if isinstance(fault, LoadChange) and fault.fraction:
        yield f"{100 * fault.fraction:+g} %"
    for key, value in fault.model_dump(exclude={*Fault.model_fields, "also", "pct"}, exclude_none=True).items():
        name, unit = name_and_unit(key)
        if isinstance(value, bool):
            yield from [name if value else f"not {name}"] * (value != type(fault).model_fields[key].default)
        elif isinstance(value, dict):
            yield from _assignments(value)
        elif not isinstance(value, int | float):
            yield f"{name} {value}"
        elif value or key in fault.model_fields_set:
            yield f"{value:+g} {unit}" if name in ("p", "q") else f"{name} {value:g} {unit}".strip()


def _assignments(settings: dict[str, object]) -> Iterator[str]:
    return (key if value is True else f"{key} = {value}" for key, value in settings.items())
