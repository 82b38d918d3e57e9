"""Who won a comparison: on each scenario, and over all against the better PI on each plant."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from hil.compare.runs import Entry
from hil.compare.summary import COLUMNS, by_scenario, spread
from hil.metrics.figures import AVERAGE_S
from hil.report.page import Table
from hil.report.winner import FIGURES, against, strongest

RIVALS = ("pi", "pi-tracking")


@dataclass(frozen=True, slots=True)
class Overall:
    label: str
    ratios: dict[str, dict[str, float]]  # by scenario and metric
    geometric_mean: dict[str, float]
    unsettled: list[str]  # scenarios in which the first, or the better rival, does not settle
    untuned: list[str]

    def table(self) -> Table:
        named = [*self.ratios.items(), ("Geometric mean", self.geometric_mean)]
        cut = f"Not settling counts as the time to the run's end, in {', '.join(self.unsettled)}. "
        return Table(
            ["Scenario", *(column.title for column in COLUMNS if column.metric in FIGURES)],
            [[name, *(f"{ratios[metric]:.2f}" for metric in FIGURES)] for name, ratios in named],
            f"{self.label} over the better of {' and '.join(RIVALS)}, in each figure: below 1 is better",
            cut * bool(self.unsettled) + f"A rival is not tuned in {', '.join(self.untuned)}." * bool(self.untuned),
        )


def overall(entries: Sequence[Entry]) -> Overall | None:
    """None unless there are several scenarios, a rival, and figures for all."""
    ratios, unsettled, untuned = {}, [], []
    groups = by_scenario(entries)
    for number, (first, *others) in enumerate(groups, 1):
        rivals, scenario = [entry for entry in others if entry.variant.law in RIVALS], first.scenario
        name = f"{scenario.name} ({number})" if scenario.name in ratios else scenario.name
        pairs = {m: [spread(first, m).median, min((spread(e, m).median for e in rivals), default=0)] for m in FIGURES}
        unsettled += [name] * (math.inf in pairs["settling_s"])
        untuned += [name] * any(rival.untuned for rival in rivals)
        # Settling is judged on a running mean, so times below its length do not differ.
        longest_s = scenario.duration_s - scenario.event_s
        pairs["settling_s"] = [max(min(time_s, longest_s), AVERAGE_S) for time_s in pairs["settling_s"]]
        if len(groups) < 2 or not all(0 < value < math.inf for pair in pairs.values() for value in pair):
            return None
        ratios[name] = {metric: ours / theirs for metric, (ours, theirs) in pairs.items()}
    means = {metric: statistics.geometric_mean(each[metric] for each in ratios.values()) for metric in FIGURES}
    return Overall(entries[0].variant.label, ratios, means, unsettled, untuned)


def conclusion(entries: Sequence[Entry]) -> str:
    """On one scenario, the first controller against the strongest of the others. Empty if it is alone."""
    medians = {e.variant.label: {metric: spread(e, metric).median for metric in FIGURES} for e in entries}
    ours = medians.pop(name := entries[0].variant.label)
    if not medians:
        return ""
    best = strongest(medians)
    rival = "an untuned " * any(entry.untuned for entry in entries if entry.variant.label == best) + best
    return against(name, ours, rival, medians[best]) + f" Of the rivals, {best} is the strongest." * (len(medians) > 1)


def conclusions(entries: Sequence[Entry]) -> list[str]:
    """One for the whole comparison if there are figures over all, or else one for each scenario."""
    groups = by_scenario(entries)
    if found := overall(entries):
        ran = [law for law in RIVALS if any(entry.variant.law == law for entry in entries[1:])]
        rival = "the better of " * (len(ran) > 1) + " and ".join(ran) + " (not tuned everywhere)" * bool(found.untuned)
        # The ratios are scaled up, since a settling time has a floor.
        ours, theirs = {metric: 100 * found.geometric_mean[metric] for metric in FIGURES}, dict.fromkeys(FIGURES, 100.0)
        return [f"Over {len(groups)} scenarios: {against(found.label, ours, rival, theirs)}"]
    return [f"{group[0].scenario.name}: {sentence}" for group in groups if (sentence := conclusion(group))]
