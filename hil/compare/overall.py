"""The first controller against the better PI on each plant, and the geometric mean of that over the plants."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from hil.compare.runs import Entry
from hil.compare.summary import COLUMNS, by_scenario, spread
from hil.metrics.figures import AVERAGE_S

RIVALS = ("pi", "pi-tracking")
OVERALL_COLUMNS = COLUMNS[:3]


@dataclass(frozen=True, slots=True)
class Overall:
    label: str
    ratios: dict[str, dict[str, float]]  # by scenario and metric
    geometric_mean: dict[str, float]
    unsettled: list[str]  # scenarios in which the first, or the better rival, does not settle
    untuned: list[str]

    @property
    def title(self) -> str:
        return f"{self.label} over the better of {' and '.join(RIVALS)}, in each figure: below 1 is better"

    @property
    def rows(self) -> list[list[str]]:
        named = [*self.ratios.items(), ("Geometric mean", self.geometric_mean)]
        return [[name, *(f"{ratios[column.metric]:.2f}" for column in OVERALL_COLUMNS)] for name, ratios in named]

    @property
    def notes(self) -> str:
        cut = self.unsettled and f"Not settling counts as the time to the run's end, in {', '.join(self.unsettled)}."
        untuned = self.untuned and f"A rival is not tuned in {', '.join(self.untuned)}."
        return " ".join(note for note in (cut, untuned) if note)


def overall(entries: Sequence[Entry]) -> Overall | None:
    """None unless there are several scenarios, a rival, and figures for all."""
    ratios, unsettled, untuned = {}, [], []
    groups = by_scenario(entries)
    for number, (first, *others) in enumerate(groups, 1):
        rivals, scenario = [entry for entry in others if entry.variant.law in RIVALS], first.scenario
        name = f"{scenario.name} ({number})" if scenario.name in ratios else scenario.name
        pairs = {
            c.metric: [spread(first, c.metric).median, min((spread(e, c.metric).median for e in rivals), default=0)]
            for c in OVERALL_COLUMNS
        }
        unsettled += [name] * (math.inf in pairs["settling_s"])
        untuned += [name] * any(rival.untuned for rival in rivals)
        # Settling is judged on a running mean, so times below its length do not differ.
        longest_s = scenario.duration_s - scenario.event_s
        pairs["settling_s"] = [max(min(time_s, longest_s), AVERAGE_S) for time_s in pairs["settling_s"]]
        if len(groups) < 2 or not all(0 < value < math.inf for pair in pairs.values() for value in pair):
            return None
        ratios[name] = {metric: ours / theirs for metric, (ours, theirs) in pairs.items()}
    means = {c.metric: statistics.geometric_mean(each[c.metric] for each in ratios.values()) for c in OVERALL_COLUMNS}
    return Overall(entries[0].variant.label, ratios, means, unsettled, untuned)
