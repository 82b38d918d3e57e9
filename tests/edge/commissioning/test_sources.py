"""The search for an unlisted source: on the bench's plants, and on a one-bus model where many cases are needed."""

from collections import Counter
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from edge.commissioning import stepping
from edge.commissioning.active import active_findings
from edge.commissioning.source_test import SourceTest
from edge.commissioning.source_verdict import PARTS, RULES, judge_holds
from tests.edge.commissioning.test_active import Stepped

STEP_W = -0.05 * np.array([150e3, 100e3])  # the village's batteries
DROOP = (0.02, 0.05)
SOUND = {"droop_pct": 4}


@pytest.fixture(autouse=True)
def _one_tick_a_cycle(monkeypatch):
    monkeypatch.setattr(stepping, "TICK_S", 0.06)


def village(diesel, listed=False, settings=None, **keys):
    """Two batteries and the set G1, which is isochronous at exactly 50 Hz unless `diesel` says otherwise."""
    plain = {"fault": [], "expect": [], "plant_set": {"diesel.G1": {"frequency_hz": 50.0, **diesel}}}
    unlisted = {} if listed else {"site.genset": []}
    return Stepped(plain | unlisted | (settings or {}), scenario="harm-governor-nominal", **keys)


def search(stepped, seconds=0.6):
    return {f.check: f for f in SourceTest(stepped.site, stepped.wires, stepped.probes, seconds).run(lambda what: None)}


def test_an_unlisted_set_that_holds_both_axes_fails_both_and_is_never_unloaded():
    stepped, highest_w = village({"regulator_ki": 5}), []
    stepped.wires = stepped.wires._replace(interrupted=lambda: highest_w.append(stepped.bank.in_force[0].p_w))
    found = active_findings(
        stepped.site,
        stepped.wires,
        stepped.probes,
        1.5,
        lambda what: highest_w.clear() if "frequency" in what else None,
    )
    assert [(f.check, f.result, "[[genset]]" in f.fix) for f in found["site"]] == [
        ("frequency", "fail", True),
        ("voltage", "fail", True),
    ]
    assert found["site"][0].measured["followed"]["value"] == pytest.approx(0, abs=0.1)
    assert max(highest_w) < stepped.own[0].p_w + 200
    assert np.max(stepped.moved, axis=0) == pytest.approx(-STEP_W, rel=0.03)
    assert stepped.restored


def test_a_listed_set_takes_its_share_by_droop_and_passes():
    found = search(village(SOUND, True, {"site.control.regulate": "frequency"}))
    assert (found["frequency"].result, found["voltage"].result) == ("pass", "skip")
    assert found["frequency"].measured["followed"]["value"] == pytest.approx((1 / 2) / (1 / 2 + 1 / 4), abs=0.05)


@pytest.mark.parametrize("permissive", [True, False])
def test_a_grid_is_left_alone_behind_the_permissive_and_found_without_one(permissive):
    settings = {"fault": [{"kind": "grid-tie", "start_s": 0.1}], "site.control.regulate": "frequency"}
    stepped = village({"running": False}, settings=settings | ({} if permissive else {"site.permissive": False}))
    assert search(stepped, 0.3)["frequency"].result == ("skip" if permissive else "fail")
    assert (stepped.bank.write_count == 0) == permissive


def test_an_axis_that_a_listed_set_may_hold_is_not_stepped():
    stepped = village({"regulator_ki": 5}, True)
    assert [("G1" in f.detail, f.result) for f in search(stepped).values()] == [(True, "skip")] * 2
    assert stepped.bank.write_count == 0


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"settings": {"fault": [{"kind": "load-step", "target": "homes", "start_s": 9, "p_kw": 110}]}}, "it moved by"),
        ({"interrupt_at": 9}, "interrupted"),
    ],
)
def test_a_large_move_of_power_or_a_signal_ends_the_step_early(keys, why):
    stepped = village(SOUND, **keys)
    assert why in search(stepped)["sources"].detail
    assert np.max(stepped.moved, axis=0) == pytest.approx(-STEP_W, rel=0.03)
    assert stepped.now < 13.5  # the first step would have lasted until 13 s, and restoring takes 3 s
    assert stepped.restored


@cache
def village_site():
    return village({}).site


def one_bus(axis, seed=0, governor_s=np.inf, ramp=0.0, wander=0.0, obeys=1.0):
    """The verdict where the load, in parts of the rating, ramps or wanders so much in 1 s.

    `governor_s` is the time constant with which an integrating source takes over from the inverters.
    """
    dice, holds, load, source = np.random.default_rng(seed), [], 0.0, 0.0
    while True:
        setpoint, rows = -0.05 * obeys * (len(holds) % 2), []
        for move in ramp + wander * dice.standard_normal(round(3 * RULES[axis].length)):
            load += move
            source += (load - source - setpoint) / governor_s
            power = load - source
            rows.append([(1 + DROOP[axis] * (setpoint - power), power * va) for va in (150e3, 100e3)])
        holds.append(np.reshape(rows, (PARTS, -1, 2, 2)).mean(axis=1))
        if len(holds) % 2 and (finding := judge_holds(village_site(), axis, STEP_W, np.array(holds))):
            return finding.result


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("governor_s", "result"), [(np.inf, "pass"), (3, "fail")])
def test_a_ramp_in_load_of_ten_times_the_step_changes_no_verdict(axis, governor_s, result):
    assert one_bus(axis, governor_s=governor_s, ramp=0.0025) == result


@pytest.mark.parametrize(("governor_s", "result"), [(20, "fail"), (60, "fail"), (200, "warn")])
def test_a_slow_governor_does_not_pass(governor_s, result):
    assert one_bus(0, governor_s=governor_s) == result


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wandering_load_neither_accuses_a_sound_site_nor_hides_a_source(axis):
    sound, held = (Counter(one_bus(axis, seed, each, wander=0.002) for seed in range(20)) for each in (np.inf, 3))
    assert (sound["fail"], held["fail"]) == (0, 20)


def test_inverters_that_do_not_move_are_not_taken_for_a_held_axis():
    assert one_bus(0, obeys=0.1) == "warn"


def test_each_stage_is_announced_with_about_the_time_that_it_takes():
    stepped, said = village(SOUND, True, {"site.control.regulate": "frequency"}), []
    active_findings(stepped.site, stepped.wires, stepped.probes, 1.0, lambda what: said.append((stepped.now, what)))
    assert [what.split()[0] for _, what in said[:5]] == ["Stepping", "Stepping", "Looking", "Step", "Step"]
    for (at, what), (next_at, _) in pairwise(said):
        if "up to" not in what:
            assert next_at - at == pytest.approx(float(what.split()[-2]), rel=0.25), what
