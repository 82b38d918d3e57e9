"""The charts of one run: what is drawn, with which limits, steps and modes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge.site.fleet import Floats
from hil.metrics.figures import SETTLED_HZ, SETTLED_PU
from hil.plant.protocol import Trace
from hil.report.charts import COLOURS, Chart, Interval, Series, coloured, y_range
from hil.report.moves import own_moves
from hil.report.procedure import timeline
from hil.scenario.file import Scenario
from hil.verdict.limits import RANGE_A_PU, watched
from hil.verdict.outcome import Outcome

MAX_LINES = 8  # a larger fleet is drawn as its mean and its range
MAX_BANDS = 20  # of a scenario's own, on one chart
CLOSE_UP_S = (-0.2, 1.3)  # around the event

QUANTITIES = {
    "frequency_hz": "Frequency (Hz)",
    "voltage_pu": "Voltage (pu)",
    "p_kw": "Active power (kW)",
    "q_kvar": "Reactive power (kvar)",
    "loading_pu": "Loading (pu of rating)",
}
PLANT = {
    "voltage_pu": "Voltage at the loads (pu)",
    "p_kw": "Active power of other sources (kW)",
    "q_kvar": "Reactive power of other sources (kvar)",
    "loading_pu": "Loading of other sources (pu of rating)",
    "soc_pct": "State of charge (%)",
    "closed": "Breakers (1 is closed)",
}
_MODE_COLOURS = {
    "waiting": "#c3c9d2",
    "shadow": "#8fb8de",
    "control": "#3d9a63",
    "degraded": "#f0c03c",
    "hold": "#e8772e",
    "fallback": "#c0281f",
    "stopped": "#1c2430",
}
_STEP, _STANDARD, _OWN = "#b36b00", "#b3261e", "#6a3d9a"


def whole_run(scenario: Scenario, outcome: Outcome, quantity: str, of_ders: bool = True) -> list[Chart]:
    """One quantity, and beside it the same on droop alone, to the same scale. Nothing if no part has it."""
    standard = [*_standards(scenario, outcome, quantity), *_guides(outcome, quantity)] if of_ders else []
    bands = [*_own_bands(scenario, quantity, of_ders), *standard]
    chart = _chart(scenario, outcome, quantity, slice(None), bands, of_ders)
    if not chart.series:
        return []
    pair = [chart]
    if outcome.droop_alone:
        alone = _chart(scenario, outcome.droop_alone, quantity, slice(None), bands, of_ders)
        pair = [replace(chart, title=f"{chart.title}, with {outcome.controller}")]
        pair += [replace(alone, title=f"{chart.title}, on droop alone", strip=(), moves=())]
    # A trip line is in view only once the data comes near it. The settled band keeps noise from filling the plot.
    scale = y_range(
        (s for each in pair for s in each.series), (end for b in bands if b.shaded for end in (b.low, b.high))
    )
    near = (scale[1] - scale[0]) / 4
    edges = [end for band in bands for end in (band.low, band.high) if scale[0] - near <= end <= scale[1] + near]
    scale = y_range((s for each in pair for s in each.series), edges)
    pair = [replace(each, bands=[b for b in bands if b.shaded or b.low in edges or b.high in edges]) for each in pair]
    return [replace(each, y_range=scale) for each in pair]


def in_brief(scenario: Scenario, outcome: Outcome) -> list[Chart]:
    """For a test's sheet: the inverters as one line beside droop alone, and what each other source gives."""
    trace, brief = outcome.trace, []
    for quantity in ("frequency_hz", "voltage_pu"):
        settled = next(_guides(outcome, quantity))
        bands = [*_own_bands(scenario, quantity, True), settled]
        series = [_mean("inverters, with their range", trace.time_s, _of_running(trace, quantity))]
        if alone := outcome.droop_alone:
            mean = _mean("on droop alone", alone.trace.time_s, _of_running(alone.trace, quantity))
            series.append(replace(mean, low=None, high=None, colour=COLOURS[-1]))
        chart = _chart(scenario, outcome, quantity, slice(None), bands)
        brief.append(replace(chart, series=series, y_range=y_range(series, (settled.low, settled.high))))
    others = _chart(scenario, outcome, "p_kw", slice(None), (), of_ders=False)
    total = Series("", trace.time_s, trace.p_kw.sum(axis=1, where=trace.running))
    return [*brief, replace(others, title="Total active power (kW)", series=[total, *others.series])]


def close_up(scenario: Scenario, outcome: Outcome) -> list[Chart]:
    """Frequency and voltage around the event; nothing if the whole run shows that as well."""
    rows = slice(*np.searchsorted(outcome.trace.time_s, np.add(scenario.event_s, CLOSE_UP_S)))
    if not 1 < rows.stop - rows.start < len(outcome.trace.time_s) / 2:
        return []
    pair = []
    for quantity in ("frequency_hz", "voltage_pu"):
        settled = next(_guides(outcome, quantity))
        chart = _chart(scenario, outcome, quantity, rows, [settled])
        pair.append(replace(chart, y_range=y_range(chart.series, (settled.low, settled.high))))
    return pair


def model_health(outcome: Outcome) -> list[Chart]:
    model = outcome.model
    if model is None or not np.isfinite(model.prediction_error).any():
        return []
    errors = [
        Series("learned model", model.time_s, model.prediction_error),
        Series("assuming that nothing changes", model.time_s, model.no_change_error, colour=COLOURS[-1]),
    ]
    health = [Chart("Error in predicting the next cycle", errors)]
    if np.isfinite(model.spectral_radius).any():  # only the paper's laws have one
        radius = [Series("learned model", model.time_s, model.spectral_radius)]
        stable = [Interval("edge of stability", -math.inf, 1.0, _STANDARD, shaded=False)]
        health.append(
            Chart("Stability of the learned loop (below 1 is stable)", radius, stable, y_range=y_range(radius, [1.0]))
        )
    return health


def save_overview(scenario: Scenario, outcome: Outcome, png_path: Path) -> None:
    """A picture of frequency and voltage, with and without control, for a README or a slide."""
    from matplotlib.figure import Figure  # takes longer to import than a report takes to write

    rows = [whole_run(scenario, outcome, quantity) for quantity in ("frequency_hz", "voltage_pu")]
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), sharex=True, sharey="row", squeeze=False)
    for axes, chart in zip(grid.flat, (chart for row in rows for chart in row), strict=True):
        for series, colour in coloured(chart):
            axes.plot(series.x, series.y, color=colour, linewidth=1.2, label=series.label.replace("$", r"\$"))
            if series.low is not None and series.high is not None:
                axes.fill_between(series.x, series.low, series.high, color=colour, alpha=0.25, linewidth=0)
        settled = next(band for band in chart.bands if band.label.startswith("settled"))
        axes.axhspan(settled.low, settled.high, color=settled.colour, alpha=0.12, linewidth=0)
        axes.axvline(scenario.event_s, color=_STEP, linewidth=0.8)
        axes.set_title(chart.title, loc="left", fontsize=10, parse_math=False)
        axes.set_xlim(0, scenario.duration_s)
        axes.grid(color="#e3e7ec")
    for axes in grid[-1]:
        axes.set_xlabel("time (s)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=MAX_LINES, frameon=False)
    figure.savefig(png_path, dpi=110)


def _chart(
    scenario: Scenario, outcome: Outcome, quantity: str, rows: slice, bands: Sequence[Interval], of_ders: bool = True
) -> Chart:
    trace, end_s = outcome.trace, scenario.duration_s
    time_s = trace.time_s[rows]
    columns = watched(trace, scenario.spec, quantity, of_ders)
    values = columns.values[rows]
    if quantity in ("frequency_hz", "voltage_pu"):  # those of a tripped inverter mean nothing
        values = np.where(columns.live[rows], values, np.nan)
    modes = [change for change in outcome.changes if change.kind == "mode"]
    ends = [*(change.time_s for change in modes[1:]), end_s]
    return Chart(
        (QUANTITIES if of_ders else PLANT)[quantity],
        _fleet(columns.names, time_s, values, " inverters" if of_ders else ""),
        bands,
        spans=[Interval(str(n), *step[:2], _STEP) for n, step in enumerate(timeline(scenario), 1)],
        moves=own_moves(outcome),
        strip=[
            Interval(f"mode: {name}", mode.time_s, until_s, colour)
            for name, colour in _MODE_COLOURS.items()
            for mode, until_s in zip(modes, ends, strict=False)
            if mode.name == name
        ],
    )


def _fleet(names: Sequence[str], time_s: Floats, values: Floats, noun: str) -> list[Series]:
    if len(names) <= MAX_LINES:
        return [Series(name, time_s, column) for name, column in zip(names, values.T, strict=True)]
    return [_mean(f"mean of {len(names)}{noun}, shaded from the lowest to the highest", time_s, values)]


def _mean(label: str, time_s: Floats, values: Floats) -> Series:
    known = np.isfinite(values)
    mean = values.sum(axis=1, where=known) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    return Series(label, time_s, mean, np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1))


def _of_running(trace: Trace, quantity: str) -> Floats:
    return np.where(trace.running, getattr(trace, quantity), np.nan)


def _standards(scenario: Scenario, outcome: Outcome, quantity: str) -> Iterator[Interval]:
    """Those that the run is judged against."""
    if scenario.limits.ieee_1547 or scenario.limits.no_worse_than_droop or scenario.limits.no_harm:
        yield from _ieee_1547(outcome, quantity)
    if scenario.limits.ansi_range_a and quantity == "voltage_pu":
        yield Interval("ANSI C84.1 range A (sustained)", *RANGE_A_PU, COLOURS[-1], shaded=False)


def _own_bands(scenario: Scenario, quantity: str, of_ders: bool) -> Iterator[Interval]:
    extremes = (quantity.replace("_", f"_{end}_") for end in ("min", "max"))  # as in frequency_min_hz
    for limit in filter(None, map(scenario.limits.metrics.get, extremes if of_ders else ())):
        yield Interval("scenario limit", limit.min or -math.inf, limit.max or math.inf, _OWN, False)
    bands = [band for band in scenario.limits.bands if band.quantity.removeprefix("load_") == quantity]
    for band in [band for band in bands if of_ders == (band.at is None and band.quantity in QUANTITIES)][:MAX_BANDS]:
        low, high = -math.inf if band.min is None else band.min, math.inf if band.max is None else band.max
        label = f"scenario limit for {place}" if (place := band.at or band.der) else "scenario limit"
        yield Interval(label, low, high, _OWN, False, (band.after_s, band.until_s or math.inf))


def _guides(outcome: Outcome, quantity: str) -> Iterator[Interval]:
    label = f"settled: ±{SETTLED_HZ:g} Hz, ±{100 * SETTLED_PU:g} %"
    if quantity == "frequency_hz":
        yield Interval(label, outcome.nominal_hz - SETTLED_HZ, outcome.nominal_hz + SETTLED_HZ)
    elif quantity == "voltage_pu":
        yield Interval(label, 1 - SETTLED_PU, 1 + SETTLED_PU)
    elif quantity == "loading_pu":
        yield Interval("rating", -math.inf, 1.0, COLOURS[6], shaded=False)


def _ieee_1547(outcome: Outcome, quantity: str) -> Iterator[Interval]:
    scale = outcome.nominal_hz / 60
    ranges = {"frequency_hz": (58.8 * scale, 61.2 * scale), "voltage_pu": (0.88, 1.10)}
    if quantity in ranges:
        yield Interval("IEEE 1547 continuous operation", *ranges[quantity], _STANDARD, shaded=False)
