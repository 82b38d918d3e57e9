"""A comparison as one HTML page."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hil.compare.conclusion import conclusion, conclusions
from hil.compare.overall import OVERALL_COLUMNS, overall
from hil.compare.runs import Entry
from hil.compare.summary import (
    COLUMNS,
    RATIO_COLUMNS,
    Column,
    by_scenario,
    described,
    passes,
    ratio_text,
    spread,
    untuned_note,
    wins,
)
from hil.report.charts import COLOURS, Chart, Series, charts
from hil.report.page import badge, code, facts, folded, heading, lead, link, note, paragraph, table, write_page
from hil.report.run import repeat_blocks

_PLOTS = {
    "frequency": "Mean frequency at the event (Hz)",
    "voltage": "Mean voltage at the event (pu)",
    "index": "Deviation index over the run (log₁₀)",
    "prediction": "Error in predicting the next cycle (log₁₀)",
}
_LOGARITHMIC = ("index", "prediction")


def write_comparison(entries: Sequence[Entry], seeds: range, command: str, path: Path) -> None:
    names = ", ".join(group[0].scenario.name for group in by_scenario(entries))
    blocks: list[str] = [
        *map(lead, conclusions(entries)),
        facts({"Scenarios": names, **described(entries)}),
        paragraph(
            f"Every controller ran on seeds {seeds[0]} to {seeds[-1]}, with the same measurements and limits. ",
            "Figures and lines are medians; small print and shading reach from the lowest seed to the highest. ",
            "All come from the simulated plant's true values. A controller's name leads to its first run.",
        ),
    ]
    if found := overall(entries):
        titles = ["Scenario", *(column.title for column in OVERALL_COLUMNS)]
        blocks += [heading("Over all"), paragraph(f"{found.title}.", note(found.notes))]
        blocks.append(table(titles, found.rows, numeric=range(1, len(titles))))
    for group in by_scenario(entries):
        blocks += _scenario(group, path.parent)
    write_page(path, "Controllers compared", [*blocks, *repeat_blocks(command)])


def _scenario(entries: Sequence[Entry], folder: Path) -> Iterator[str]:
    first, *others = entries
    count = len(first.runs)
    yield heading(first.scenario.name)
    yield paragraph(conclusion(entries), note(first.scenario.description), note(untuned_note(entries)))
    plots = [Chart(title, series) for name, title in _PLOTS.items() if (series := list(_series(entries, name)))]
    yield charts(*plots)
    yield table(
        ["Controller", *(f"{column.title} ({column.unit})" for column in COLUMNS), "Within limits"],
        [[_name(e, folder), *(_cell(e, column) for column in COLUMNS), f"{passes(e)} of {count}"] for e in entries],
        numeric=range(1, len(COLUMNS) + 2),
        stacked=True,
    )
    if others:
        yield paragraph(f"The median of {first.variant.label} over that of each rival. Below 1, it is the better.")
        yield table(
            ["Rival", *(column.title for column in RATIO_COLUMNS)],
            [[other.variant.label, *(_ratio(first, other, column) for column in RATIO_COLUMNS)] for other in others],
            numeric=range(1, len(RATIO_COLUMNS) + 1),
        )
    rows = [
        [entry.variant.label, run.result["seed"], badge(run.result["verdict"]), code(run.result["repeat"])]
        for entry in entries
        for run in entry.runs
    ]
    yield folded("Every run", table(["Controller", "Seed", "Verdict", "Command"], rows))


def _name(entry: Entry, folder: Path) -> str:
    label = entry.variant.label
    return link(label, entry.folder.relative_to(folder) / "report.html") if entry.folder else label


def _cell(entry: Entry, column: Column) -> str:
    found = spread(entry, column.metric)
    low, high = column.text(found.low), column.text(found.high)
    return column.text(found.median) + note("" if low == high else f"{low}–\N{WORD JOINER}{high}")


def _ratio(first: Entry, other: Entry, column: Column) -> str:
    won = wins(first, other, column.metric)
    return ratio_text(first, other, column.metric) + note(f"wins {won} of {len(first.runs)}")


def _series(entries: Sequence[Entry], name: str) -> Iterator[Series]:
    for place, entry in enumerate(entries):
        curves = [run.curves[name] for run in entry.runs if name in run.curves and len(run.curves[name].time_s)]
        if not curves:
            continue
        # The cycles of two runs need not fall on the same times.
        time_s = max((curve.time_s for curve in curves), key=len)
        rows = np.array([np.interp(time_s, c.time_s, c.values, math.nan, math.nan) for c in curves])
        if name in _LOGARITHMIC:
            rows = np.log10(np.maximum(rows, 1e-5))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a time when no run has a value
            median, low, high = np.nanmedian(rows, axis=0), np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        yield Series(entry.variant.label, time_s, median, low, high, COLOURS[place % len(COLOURS)])
