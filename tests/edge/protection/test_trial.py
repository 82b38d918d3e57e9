"""The trial on a plant of one bus, which shares nothing with the bench and is quick enough for hundreds of sites."""

import math
import random
from collections import deque

import pytest

from edge.protection.trial import Axis, Block
from edge.site.guards import Authority

STEP_S = 0.02


def site(kind, seed, seconds=45, leaves_s=math.inf):
    """Give the times at which the axis was left alone and taken back, and the most load that the DERs took on."""
    dice = random.Random(f"{kind} {seed}")
    droop = math.tau * dice.uniform(0.5, 2.0)  # rad/s at the DERs' rating
    lag_s, late = dice.choice((0.03, 0.2, 0.5, 0.9)), deque([0.0] * dice.choice((2, 6, 12)))
    pace = 1 / (0.4 + 1.5 * lag_s + 0.05 * len(late))  # of an integral law that suits them
    noise, size = dice.choice((0.0002, 0.001, 0.002)), dice.uniform(0.5, 2)
    held_at = math.tau * dice.choice((0, dice.uniform(-0.05, 0.05), dice.uniform(-0.15, 0.15)))
    integral = {"governor": size * dice.uniform(10, 30) / 314, "grid": dice.uniform(3, 8)}.get(kind, 0.0)
    proportional = 0.0 if kind in ("alone", "grid") else size * dice.uniform(10, 30) / 314
    engine_s = dice.uniform(0.2, 1.5 if kind == "droop" else 0.5)
    ramps = [(dice.uniform(2, 40), dice.uniform(1, 15), dice.uniform(-0.3, 0.3)) for _ in range(3 * (not integral))]
    step = dice.choice((-1, 1)) * dice.uniform(0.15, 0.3)
    wander = 0.0 if integral else dice.choice((0, 0.002, 0.006))
    axis, block, changes, worst = Axis(Authority(), 0), [], [], 0.0
    error = held_at if integral else 0.0
    wound, other, sent, acting, before, drift = error / droop, 0.0, 0.0, 0.0, 0.0, 0.0
    for tick in range(round(seconds / STEP_S)):
        now, there = tick * STEP_S, tick * STEP_S < leaves_s
        drift += dice.gauss(0, wander * math.sqrt(STEP_S))
        load = step * (now > 3) + drift + sum(kw * min(max(now - at, 0) / long, 1) for at, long, kw in ramps)
        late.append(sent)
        acting += (late.popleft() - acting) * (1 - math.exp(-STEP_S / lag_s))
        power = load - (other + wound) * there
        error = droop * (acting - power)
        wound += (held_at - error) * min(integral * STEP_S, 0.3 / droop)
        other += (proportional * (held_at * bool(integral) - error) - other) * STEP_S / (engine_s + 0.5)
        if tick % 3:
            continue
        seen = error + dice.gauss(0, 15 * noise), power + dice.gauss(0, noise)
        block.append(seen)
        axis.watch(now, seen[1], 1 / droop)
        if len(block) == 4:
            before, was_held = sent if axis.step is None else before, axis.held_at is not None
            axis.update(
                now, Block(0.24, *(sum(each) / 4 for each in zip(*block, strict=True)), before, 1 / droop), True
            )
            changes += [now] * (was_held != (axis.held_at is not None))
            block = []
        if axis.step is not None or axis.held_at is not None:
            sent += min(max((0 if axis.step is None else before + axis.step / droop) - sent, -0.03), 0.03)
        else:
            sent = min(max(sent - 0.06 * pace * seen[0] / droop * (2 if kind == "grid" else 1), -0.8), 0.8)
        worst = max(worst, abs(sent) * there)
    return changes, worst


@pytest.mark.parametrize(("kind", "most"), [("alone", 3), ("droop", 18)])
def test_an_island_that_is_ours_is_mostly_kept(kind, most):
    """Each has a step in load, three ramps and mostly a wandering load, all within 45 s."""
    assert sum(bool(site(kind, seed)[0]) for seed in range(60)) <= most


@pytest.mark.parametrize("kind", ["governor", "grid"])
def test_a_source_that_takes_much_load_off_is_found_and_its_going_is_too(kind):
    results = [site(kind, seed, 65, leaves_s=50) for seed in range(40)]
    moved = [changes for changes, worst in results if worst > 0.25]
    assert len(moved) >= 5 and all(changes and changes[0] < 50 for changes in moved)
    assert sum(50 < changes[-1] < 59 for changes in moved) >= 0.8 * len(moved)
