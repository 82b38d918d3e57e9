"""Medians and spreads over the seeds, and the first controller against each of the others."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from edge.site.laws import LAWS
from hil.compare.runs import Entry
from hil.metrics.figures import METRICS
from hil.run.results import versions

FORMAT = 1


@dataclass(frozen=True, slots=True)
class Column:
    metric: str
    title: str
    unit: str
    scale: float = 1.0

    def text(self, value: float) -> str:
        if math.isinf(value):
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


@dataclass(frozen=True, slots=True)
class Spread:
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


def ratio_text(first: Entry, other: Entry, metric: str) -> str:
    """The first's median over the other's. Below 1, the first is better."""
    ours, theirs = spread(first, metric).median, spread(other, metric).median
    if ours == theirs:
        return "–" if math.isinf(ours) else "1.00"
    return f"{ours / theirs:.2f}" if theirs and math.isfinite(ours) else "∞"


def wins(first: Entry, other: Entry, metric: str) -> int:
    """The seeds on which the first is strictly better."""
    return sum(ours < theirs for ours, theirs in zip(values(first, metric), values(other, metric), strict=True))


def by_scenario(entries: Sequence[Entry]) -> list[list[Entry]]:
    return [list(group) for _, group in groupby(entries, lambda entry: id(entry.scenario))]


def described(entries: Sequence[Entry]) -> dict[str, str]:
    """What each name of a controller stands for."""
    return {law: LAWS[law].summary for entry in entries if (law := entry.variant.law) in LAWS}


def untuned_note(entries: Sequence[Entry]) -> str:
    names = ", ".join(entry.variant.label for entry in entries if entry.untuned)
    return names and f"Not tuned for this plant: {names}. For a fair comparison, run `akooc-hil tune` and add --tuning."


def comparison_tables(entries: Sequence[Entry], seeds: range) -> dict[str, Any]:
    """The content of comparison.json."""

    def finite(found: Spread) -> dict[str, float | None]:
        named = {"median": found.median, "min": found.low, "max": found.high}
        return {name: value if math.isfinite(value) else None for name, value in named.items()}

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
