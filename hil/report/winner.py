"""Who won, in a sentence."""

import math
from collections.abc import Mapping

from hil.metrics.figures import AVERAGE_S

TIE = 0.05  # figures within this share of each other are a tie
FIGURES = {"settling_s": "settling time", "frequency_rms_hz": "frequency error", "voltage_rms_pu": "voltage error"}

Figures = Mapping[str, float | None]  # by metric; None or infinite where there is none, as for never settling


def against(name: str, ours: Figures, rival: str, theirs: Figures) -> str:
    pairs = {words: (_value(ours, metric), _value(theirs, metric)) for metric, words in FIGURES.items()}
    won = {words: a / b for words, (a, b) in pairs.items() if a * (1 + TIE) < b}
    lost = {words: b / a for words, (a, b) in pairs.items() if b * (1 + TIE) < a}
    if not (won or lost):
        return f"{name} and {rival} tie: no figure differs by over {100 * TIE:g} %."
    if won and lost:
        first, second = listed(list(won)), listed(list(lost))
        return f"{name} and {rival} each win in part: the first on {first}, the second on {second}."
    winner, loser = (name, rival) if won else (rival, name)
    gains = [
        f"its {words} is {100 * (1 - ratio):.0f} % lower" if ratio else f"{loser} has no {words}"
        for words, ratio in sorted((won or lost).items(), key=lambda each: not each[1])  # "its" follows the winner
    ]
    return f"{winner} beats {loser}: {listed(gains).replace('has no settling time', 'never settles')}."


def strongest(rivals: Mapping[str, Figures]) -> str:
    """The one with the least geometric mean of the figures, among those that have the most of them."""

    def rank(name: str) -> tuple[int, float]:
        finite = [value for metric in FIGURES if math.isfinite(value := _value(rivals[name], metric))]
        return -len(finite), math.prod(finite)

    return min(rivals, key=rank)


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def _value(figures: Figures, metric: str) -> float:
    """Settling is judged on a running mean, so times below its length do not differ."""
    value = figures[metric]
    return math.inf if value is None else max(value, AVERAGE_S if metric == "settling_s" else 1e-12)
