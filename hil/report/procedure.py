"""What a scenario does to the site, step by step, in a power engineer's words."""

import math
from collections.abc import Iterator

from hil.faults.base import ALL, Fault
from hil.faults.plant import LineOpen, LoadChange
from hil.metrics.figures import name_and_unit
from hil.scenario.file import Scenario
from hil.scenario.orders import TimedOrder

MAX_STEPS = 100  # that are put into words

# By kind, with a place for the target.
_HAPPENINGS = {
    "load-step": "Load step at {}",
    "load-ramp": "Load ramp at {}",
    "load-pulse": "Pulsed load at {}",
    "overload": "All loads rise, to a share of the sources' rating",
    "motor-start": "Direct-on-line start of {}",
    "short-circuit": "Three-phase short circuit at {}",
    "line-open": "Opening of {}",
    "line-close": "Closing of {}, once in step",
    "grid-tie": "The grid closes onto {}",
    **dict.fromkeys(("der-trip", "diesel-trip", "pv-trip"), "Trip of {}"),
    **dict.fromkeys(("der-start", "diesel-start", "pv-start"), "Start of {}"),
    "diesel-stop": "Unloading and stop of {}",
    "setting-change": "The equipment's settings change",
    "pmu-dropout": "The PMU of {} sends no data",
    "pmu-frozen": "The PMU of {} repeats old values",
    "pmu-bias": "The PMU of {} reads with an offset",
    "pmu-gain": "The PMU of {} reads with a ratio error",
    "pmu-noise": "The PMU of {} is noisy",
    "pmu-spikes": "The PMU of {} sends spikes",
    "pmu-nan": "The PMU of {} leaves values out",
    "pmu-phase-jump": "The angles jump in the PMU of {}",
    "pmu-sync-lost": "The PMU of {} loses its time source",
    "pmu-sync-drift": "The clock drifts in the PMU of {}",
    "pmu-reversed-current": "The current is reversed in the PMU of {}",
    "pmu-reconfigure": "The PMU of {} rearranges its channels",
    "pmu-invalid": "The PMU of {} flags its data as bad",
    "link-delay": "PMU frames from {} come late",
    "link-jitter": "PMU frames from {} come unevenly",
    "link-loss": "PMU frames from {} are lost",
    "link-duplicate": "PMU frames from {} come twice",
    "link-reorder": "PMU frames from {} come out of order",
    "link-corrupt": "PMU frames from {} are corrupted",
    "link-disconnect": "The link to the PMU of {} is down",
    "meter-frozen": "The readings of {} freeze",
    "meter-late": "The readings of {} come late",
    "meter-no-value": 'The readings of {} say "no value"',
    "meter-wrong-sign": "The power of {} is read with the wrong sign",
    "meter-wrong-scale": "The readings of {} have a ratio error",
    "meter-silent": "The meter of {} does not answer",
    "contacts-silent": "The module that gives the status bits does not answer",
    "battery-figures": "The figures for the battery of {} go wrong",
    "inverter-silent": "Modbus requests to {} get no answer",
    "inverter-late": "Modbus answers from {} come late",
    "inverter-exception": "Modbus requests to {} are refused",
    "inverter-reset": "The Modbus connection to {} is reset",
    "inverter-half-write": "Only the P setpoint acts in {}",
    "inverter-ignores": "Setpoints are acknowledged by {}, but ignored",
    "inverter-other-writer": "A second Modbus client writes to {}",
    "inverter-reboot": "The communications card of {} reboots",
    "controller-kill": "The controller is stopped without warning",
    "controller-stall": "The controller hangs",
    "controller-restart": "The controller is shut down and restarted",
    "clock-step": "The controller's clock jumps",
}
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
    return _HAPPENINGS[fault.kind].format(target)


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
