"""Who won a comparison."""

from collections.abc import Sequence

from hil.compare.overall import RIVALS, overall
from hil.compare.runs import Entry
from hil.compare.summary import by_scenario, spread
from hil.report.winner import FIGURES, against, strongest


def conclusion(entries: Sequence[Entry]) -> str:
    """On one scenario, the first controller against the strongest of the others. Empty if it is alone."""
    first, *others = entries
    medians = {e.variant.label: {metric: spread(e, metric).median for metric in FIGURES} for e in entries}
    if not (rivals := {entry.variant.label: medians[entry.variant.label] for entry in others}):
        return ""
    best = strongest(rivals)
    untuned = any(entry.untuned for entry in others if entry.variant.label == best)
    sentence = against(
        first.variant.label, medians[first.variant.label], f"an untuned {best}" if untuned else best, rivals[best]
    )
    return sentence + f" Of the rivals, {best} is the strongest." * (len(rivals) > 1)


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
