"""Medians and spreads over the seeds, as the tables of the page and the terminal, and as comparison.json."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from hil.compare.runs import Entry
from hil.metrics.figures import METRICS
from hil.report.page import Table, link, note
from hil.run.results import versions

FORMAT = 1


@dataclass(frozen=True, slots=True)
class Column:
    metric: str
    title: str
    unit: str
    scale: float = 1.0

    def text(self, value: float | None) -> str:
        if value is None or math.isinf(value):
            return "never" if self.metric == "settling_s" else "–"
        scaled = self.scale * value
        decimals = 2 - math.floor(math.log10(abs(scaled))) if scaled else 0
        return f"{scaled:.{min(max(decimals, 0), 2 if self.metric in ('settling_s', 'sharing_error') else 4)}f}"


COLUMNS = (
    Column("settling_s", "Settling", "s"),
    Column("frequency_rms_hz", "f RMS", "mHz", 1000),
    Column("voltage_rms_pu", "V RMS", "%", 100),
    Column("steady_frequency_rms_hz", "Steady f", "mHz", 1000),
    Column("steady_voltage_rms_pu", "Steady V", "%", 100),
    Column("sharing_error", "Sharing", "%", 100),
    Column("peak_loading_pu", "Loading", "%", 100),
    Column("rs_mean", "Index", "10⁻³", 1000),
)
RATIO_COLUMNS = (*COLUMNS[:5], COLUMNS[7])


class Spread(NamedTuple):
    """Over the seeds. A run without a value, such as one that never settles, counts as infinite."""

    median: float
    low: float
    high: float


def values(entry: Entry, metric: str) -> list[float]:
    found = (run.result["metrics"].get(metric) for run in entry.runs)
    return [math.inf if value is None else value for value in found]


def spread(entry: Entry, metric: str) -> Spread:
    found = values(entry, metric)
    return Spread(statistics.median(found), min(found), max(found))


def passes(entry: Entry) -> int:
    return sum(run.result["verdict"] == "pass" for run in entry.runs)


def by_scenario(entries: Sequence[Entry]) -> list[list[Entry]]:
    return [list(group) for _, group in groupby(entries, lambda entry: id(entry.scenario))]


def scenario_tables(entries: Sequence[Entry]) -> Iterator[Table]:
    """Each controller's figures on one scenario, and the first against each of the others."""
    first, *others = entries
    seeds, untuned = len(first.runs), ", ".join(entry.variant.label for entry in entries if entry.untuned)
    rows = [[_name(e), *(_figure(e, column) for column in COLUMNS), str(passes(e))] for e in entries]
    yield Table(
        ["Controller", *(column.title + note(column.unit) for column in COLUMNS), "Pass"],
        rows,
        f"{first.scenario.name}: " + (f"median of {seeds} seeds, ± half their range" if seeds > 1 else "one seed"),
        untuned
        and f"Not tuned for this plant: {untuned}. For a fair comparison, run `akooc-hil tune` and add --tuning.",
    )
    yield Table(
        ["Rival", *(column.title for column in RATIO_COLUMNS)],
        [[other.variant.label, *(_ratio(first, other, c.metric) for c in RATIO_COLUMNS)] for other in others],
        f"{first.variant.label} over each rival: below 1 is better (and the seeds of {seeds} that it wins)",
    )


def _name(entry: Entry) -> str:
    return link(entry.variant.label, f"runs/{entry.folder.name}/report.html") if entry.folder else entry.variant.label


def _figure(entry: Entry, column: Column) -> str:
    median, low, high = spread(entry, column.metric)
    shown, never = column.text(median), values(entry, column.metric).count(math.inf)
    half_range = f"±{column.scale * (high - low) / 2:.{len(shown.partition('.')[2])}f}"
    return shown + note("" if low == high else f"{never} never" if never else half_range)


def _ratio(first: Entry, other: Entry, metric: str) -> str:
    wins = sum(ours < theirs for ours, theirs in zip(values(first, metric), values(other, metric), strict=True))
    ours, theirs = spread(first, metric).median, spread(other, metric).median
    if ours == theirs:
        return f"{'–' if math.isinf(ours) else '1.00'} ({wins})"
    return f"{ours / theirs:.2f} ({wins})" if theirs and math.isfinite(ours) else f"∞ ({wins})"


def comparison_json(entries: Sequence[Entry], seeds: range) -> dict[str, Any]:
    def finite(found: Spread) -> dict[str, float | None]:
        return {key: x if math.isfinite(x) else None for key, x in zip(("median", "min", "max"), found, strict=True)}

    controllers = [
        {
            "scenario": entry.scenario.name,
            "label": entry.variant.label,
            "controller": entry.variant.law,
            "options": entry.variant.options,
            "untuned": entry.untuned,
            "passed": passes(entry),
            "metrics": {metric: finite(spread(entry, metric)) for metric in METRICS},
        }
        for entry in entries
    ]
    runs = [run.result for entry in entries for run in entry.runs]
    return {"format": FORMAT, "seeds": list(seeds), "controllers": controllers, "runs": runs, "versions": versions()}
