"""The charts of one run: what is drawn, with which limits, steps and modes."""

import math
from collections.abc import Iterator

import numpy as np

from edge.site.fleet import Flags, Floats
from hil.metrics.columns import der_mean
from hil.metrics.figures import SETTLED_HZ, SETTLED_PU
from hil.plant.protocol import Trace
from hil.report.charts import COLOURS, Chart, Interval, Series
from hil.report.moves import own_moves
from hil.report.procedure import timeline
from hil.run.results import controller_name
from hil.scenario.file import Scenario
from hil.verdict.limits import RANGE_A_PU, watched
from hil.verdict.outcome import Outcome, periods

MAX_LINES = 8  # a larger fleet is drawn as its mean and its range
MAX_BANDS = 20  # of a scenario's own, on one chart
CLOSE_UP_S = (-0.2, 1.3)  # around the event

MEANS = {"frequency_hz": "Mean frequency of the inverters (Hz)", "voltage_pu": "Their mean voltage (pu)"}
_RESTORED = {"frequency_hz": "Frequency (Hz)", "voltage_pu": "Voltage (pu)"}
_OF_DERS = _RESTORED | {"p_kw": "Active power (kW)", "q_kvar": "Reactive power (kvar)", "loading_pu": "Loading (pu)"}
_OF_THE_REST = {
    "voltage_pu": "Voltage at the loads (pu)",
    "p_kw": "Active power of other sources (kW)",
    "q_kvar": "Reactive power of other sources (kvar)",
    "loading_pu": "Loading of other sources (pu of rating)",
    "soc_pct": "State of charge (%)",
    "closed": "Breakers (1 is closed)",
}
_MODE_COLOURS = {  # the gravest last
    "waiting": "#c3c9d2",
    "shadow": "#8fb8de",
    "control": "#3d9a63",
    "degraded": "#f0c03c",
    "hold": "#e8772e",
    "fallback": "#c0281f",
    "stopped": "#1c2430",
}
_SETTLED, _STEP, _STANDARD, _OWN, _GREY = "#2e8b57", "#b36b00", "#b3261e", "#6a3d9a", COLOURS[-1]


def whole_run(scenario: Scenario, outcome: Outcome, of_ders: bool) -> Iterator[list[Chart]]:
    """Each quantity, and beside it the same on droop alone, to the same scale."""
    marked = _periods(scenario, outcome)
    steps = [each for each in marked if each.kind == "step"]
    for quantity, title in (_OF_DERS if of_ders else _OF_THE_REST).items():
        lines, bands = _lines(scenario, outcome.trace, quantity, of_ders), [*_bands(scenario, quantity, of_ders)]
        if outcome.droop_alone:
            alone = _lines(scenario, outcome.droop_alone.trace, quantity, of_ders)
            ours = Chart(f"{title}, with {controller_name(outcome)}", lines, bands, marked, beside=alone)
            yield [ours, Chart(f"{title}, on droop alone", alone, bands, steps, beside=lines)]
        else:
            yield [Chart(title, lines, bands, marked)]


def in_brief(scenario: Scenario, outcome: Outcome) -> Iterator[Chart]:
    """For a test's sheet: the inverters as one line beside droop alone, and what each other source gives."""
    trace, marked = outcome.trace, _periods(scenario, outcome)
    for quantity, title in _RESTORED.items():
        lines = [_mean("inverters, with their range", trace.time_s, getattr(trace, quantity), trace.running)]
        if alone := outcome.droop_alone and outcome.droop_alone.trace:
            mean = der_mean(getattr(alone, quantity), alone.running)
            lines.append(Series("on droop alone", alone.time_s, mean, colour=_GREY))
        yield Chart(title, lines, [*_bands(scenario, quantity)], marked)
    total = Series("", trace.time_s, trace.p_kw.sum(axis=1, where=trace.running))
    yield Chart("Total active power (kW)", [total, *_lines(scenario, trace, "p_kw", of_ders=False)], (), marked)


def close_up(scenario: Scenario, outcome: Outcome) -> Iterator[Chart]:
    """Frequency and voltage around the event; nothing if the whole run shows that as well."""
    time_s = outcome.trace.time_s
    rows = slice(*np.searchsorted(time_s, np.add(scenario.event_s, CLOSE_UP_S)))
    for quantity, title in _RESTORED.items() if rows.stop - rows.start < len(time_s) / 2 else ():
        lines = _lines(scenario, outcome.trace, quantity, rows=rows)
        yield Chart(title, lines, [*_bands(scenario, quantity)], _periods(scenario, outcome))


def model_health(outcome: Outcome) -> Iterator[Chart]:
    if (model := outcome.model) and np.isfinite(model.prediction_error).any():
        error = Series("learned model", model.time_s, model.prediction_error)
        naive = Series("assuming that nothing changes", model.time_s, model.no_change_error, colour=_GREY)
        yield Chart("Error in predicting the next cycle", [error, naive])
        if np.isfinite(model.spectral_radius).any():  # only the paper's laws have one
            radius = Series("learned model", model.time_s, model.spectral_radius)
            edge = Interval("edge of stability", 1.0, 1.0, _STANDARD, "band")
            yield Chart("Stability of the learned loop (below 1 is stable)", [radius], [edge])


def _lines(
    scenario: Scenario, trace: Trace, quantity: str, of_ders: bool = True, rows: slice = slice(None)
) -> list[Series]:
    columns = watched(trace, scenario.spec, quantity, of_ders)
    names, time_s, values = columns.names, trace.time_s[rows], columns.values[rows]
    if quantity in _RESTORED:  # those of a tripped inverter mean nothing
        values = np.where(columns.live[rows], values, np.nan)
    if len(names) <= MAX_LINES:
        return [Series(name, time_s, column) for name, column in zip(names, values.T, strict=True)]
    label = f"mean of {len(names)}{' inverters' * of_ders}, shaded from the lowest to the highest"
    return [_mean(label, time_s, values, np.isfinite(values))]


def _mean(label: str, time_s: Floats, values: Floats, live: Flags) -> Series:
    shown = np.asfortranarray(np.where(live, values, np.nan))
    return Series(label, time_s, der_mean(values, live), np.fmin.reduce(shown, axis=1), np.fmax.reduce(shown, axis=1))


def _periods(scenario: Scenario, outcome: Outcome) -> list[Interval]:
    steps = [Interval(str(number), *step[:2], _STEP, "step") for number, step in enumerate(timeline(scenario), 1)]
    log = periods(outcome.changes)
    modes = [
        Interval(f"mode: {mode}", change.time_s, end_s, colour, "mode")
        for mode, colour in _MODE_COLOURS.items()
        for change, end_s in log
        if change.name == mode
    ]
    return [*steps, *own_moves(outcome), *modes]


def _bands(scenario: Scenario, quantity: str, of_ders: bool = True) -> Iterator[Interval]:
    """The limits that the run is judged against, and the band in which it has settled."""
    limits, hz = scenario.limits, scenario.spec.nominal_hz
    own = [band for band in limits.bands if band.quantity.removeprefix("load_") == quantity]
    for band in [band for band in own if of_ders == (band.at is None and band.quantity in _OF_DERS)][:MAX_BANDS]:
        low, high = -math.inf if band.min is None else band.min, math.inf if band.max is None else band.max
        label = f"scenario limit for {place}" if (place := band.at or band.der) else "scenario limit"
        yield Interval(label, low, high, _OWN, "limit", (band.after_s, band.until_s or math.inf))
    if not of_ders:
        return
    for limit in filter(None, (limits.metrics.get(quantity.replace("_", f"_{end}_")) for end in ("min", "max"))):
        yield Interval("scenario limit", limit.min or -math.inf, limit.max or math.inf, _OWN, "limit")
    if quantity == "loading_pu":
        yield Interval("rating", -math.inf, 1.0, COLOURS[6], "limit")
    if quantity in _RESTORED:
        nominal, settled = (hz, SETTLED_HZ) if quantity == "frequency_hz" else (1.0, SETTLED_PU)
        label = f"settled: ±{SETTLED_HZ:g} Hz, ±{100 * SETTLED_PU:g} %"
        yield Interval(label, nominal - settled, nominal + settled, _SETTLED, "band")
        if limits.ieee_1547 or limits.no_worse_than_droop or limits.no_harm:
            low, high = (0.98 * hz, 1.02 * hz) if quantity == "frequency_hz" else (0.88, 1.10)
            yield Interval("IEEE 1547 continuous operation", low, high, _STANDARD, "limit")
    if quantity == "voltage_pu" and limits.ansi_range_a:
        yield Interval("ANSI C84.1 range A (sustained)", *RANGE_A_PU, _GREY, "limit")
