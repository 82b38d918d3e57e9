"""Random values for the tables of a plant file."""

import math
from typing import Any

import numpy as np

Tables = dict[str, Any]


class Draw:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def log(self, low: float, high: float) -> float:
        return low * (high / low) ** float(self.rng.random())

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def power(self, kva: float) -> Tables:
        angle = math.acos(self.between(0.85, 0.99))
        return {"p_kw": short(kva * math.cos(angle)), "q_kvar": short(kva * math.sin(angle))}


def short(value: float) -> float:
    return float(f"{value:.4g}")
