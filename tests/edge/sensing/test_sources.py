"""Who holds what: from the site file and the wire, and then in closed loop against the plant's true values."""

from dataclasses import replace

import numpy as np
import pytest

from akooc import bench
from akooc._files.errors import InputError
from edge.cycle.controller import Controller
from edge.sensing.meters import Metered
from edge.sensing.monitor import Board
from edge.sensing.sources import Sources
from edge.site.orders import NO_ORDERS, Orders, give
from tests.edge.sites import inputs, make_site

BIT = {"running": {"digital": {"channel": "G"}}}
PMU = {"voltage_v": 400, "measurement": {"pmu": "A", "station": "G", "voltage": ["V"], "current": ["I"]}}
ISOCHRONOUS = {"governor": "isochronous", "regulator": "droop"}
LOADED, IDLE, UNUSABLE = Metered("", 1.0, 0.0, 0.5, 0.1), Metered("", 1.0, 0.0, 0.002, 0.0), Metered("no data")
QUIET = {"noise": 0.0005, "frames_per_s": 25}


def site_with(regulate="both", **genset):
    return make_site(control={"regulate": regulate}, genset=[{"name": "G", "rating_kva": 100} | genset])


def sources_of(site):
    return Sources(site, board := Board(site)), board


def held(sources, now=0.0, signals=(), meters=(), labels=(0, 0, 0, 0)):
    sources[1].now = now
    return [list(map(bool, reasons)) for reasons in sources[0].update(signals, meters, list(labels)).reasons]


@pytest.mark.parametrize(
    ("genset", "signals", "meters", "axes"),
    [
        ({}, (), (), [True, True]),
        (ISOCHRONOUS, (), (), [True, False]),
        ({"governor": "droop", "regulator": "constant-voltage"}, (), (), [False, True]),
        ({"governor": "base-load", "regulator": "constant-var"}, (), (), [False, False]),
        ({"governor": "droop", "regulator": "droop", "regulate": "voltage"}, (), (), [True, False]),
        (BIT, (False,), (), [False, False]),
        (BIT, (None,), (), [True, True]),
        (PMU, (), (IDLE,), [False, False]),
        (PMU, (), (UNUSABLE,), [True, True]),
        (BIT | PMU, (False,), (LOADED,), [True, True]),
        (BIT | PMU, (True,), (IDLE,), [True, True]),
        (BIT | PMU, (False,), (UNUSABLE,), [False, False]),
    ],
)
def test_a_set_holds_what_its_modes_allow_unless_it_is_shown_stopped(genset, signals, meters, axes):
    assert held(sources_of(site_with(**genset)), 0.0, signals, meters) == [axes] * 4


def test_an_axis_is_handed_over_at_once_and_no_flicker_takes_it_back():
    sources = sources_of(site_with(**BIT))
    bits = {0.0: False, 0.1: None, 0.2: True, 0.3: False, 0.4: True, 1.0: False, 1.5: False, 2.5: None}
    assert [at for at, bit in bits.items() if held(sources, at, (bit,))[0][0]] == [0.2, 0.3, 0.4, 1.0, 2.5]


def test_in_a_split_a_set_holds_its_own_island_or_else_any():
    for place, expected in (({"beside": "C"}, [False, False, True, True]), ({}, [True] * 4)):
        assert [row[0] for row in held(sources_of(site_with(**place)), labels=(0, 0, 1, 1))] == expected


@pytest.mark.parametrize(
    ("site", "order", "reason"),
    [
        (site_with(**ISOCHRONOUS), {"frequency_hz": 50.2}, "G may hold the frequency: its governor is isochronous"),
        (site_with("frequency", **BIT), {"voltage_pu": 1.02}, 'regulate = "frequency"'),
        (make_site(control={"mode": "control", "all_sources_listed": False}), {"mode": "control"}, "all_sources_"),
    ],
)
def test_an_order_that_the_site_file_rules_out_is_refused_with_the_reason(site, order, reason):
    with pytest.raises(InputError, match=reason):
        give(site, NO_ORDERS, order, "a test")
    assert not give(site, NO_ORDERS, dict.fromkeys(order, "default"), "a test").given


@pytest.mark.parametrize("listed", [True, False])
def test_nothing_is_written_until_the_sources_are_listed(listed):
    controller = Controller(make_site(control={"mode": "control", "all_sources_listed": listed}))
    cycles = [controller.step(replace(inputs(0.06 * k), orders=Orders(mode="control"))) for k in range(20)]
    assert any(cycle.sent for cycle in cycles) == listed
    assert any("all_sources_listed = true" in event.detail for event in cycles[-1].events) != listed
    assert all(cycles[-1].setpoints)


def village(duration_s, pmus=(), **keys):
    outcome = bench.run(bench.scenario(plant="village", duration_s=duration_s, pmus=QUIET | dict(pmus), **keys))
    assert outcome.verdict == "pass", (outcome.error, outcome.failures)
    return outcome


@pytest.mark.parametrize("pmus", [{}, {"running_bits": False, "also": ["G1"]}], ids=["bit", "measurement"])
def test_an_ordered_frequency_waits_for_the_set_to_stop_and_gives_way_when_it_starts(pmus):
    outcome = village(
        19,
        pmus,
        # With the ice plant's own Q, the inverters' setpoints have no room for the order.
        plant_set={"diesel.G1": {"p_kw": 40, "ramp_s": 2, "start_delay_s": 1}, "load.ice plant": {"q_kvar": 0}},
        order=[{"at_s": 1, "frequency_hz": 50.1}],
        fault=[
            {"kind": "diesel-stop", "target": "G1", "start_s": 2, "duration_s": 7},
            {"kind": "diesel-start", "target": "G1", "start_s": 9},
        ],
        expect=[
            {"event": "order-unmet", "after_s": 1, "within_s": 0.3},
            {"event": "frequency-held", "at_end": True},
        ],
    )
    trace, setpoints = outcome.trace, outcome.p_set_kw
    assert trace.frequency_hz[900:990].mean() == pytest.approx(50.1, abs=0.02)
    assert setpoints[-1] == pytest.approx(setpoints[0], abs=0.5)
    assert trace.plant["G1.p_kw"].min() > -0.08 * 250  # its reverse-power relay
    assert np.abs(np.diff(setpoints[:, 0])).max() < 0.05 * 150  # no step, at the larger inverter


def test_a_refused_order_leaves_the_run_as_it_was_and_the_other_axis_is_served():
    outcome = village(4, {"running_bits": False}, order=[{"at_s": 1, "frequency_hz": 50.3}])
    assert np.ptp(outcome.p_set_kw, axis=0).max() < 0.5
    assert outcome.trace.voltage_pu[-50:].mean() == pytest.approx(1, abs=0.002)  # 0.994 on droop alone


def test_the_frequency_is_not_lowered_to_load_a_base_load_set():
    plant_set = {"diesel.genset": {"base_load": True, "p_kw": 60}}  # 12 %, against a minimum of 30 %
    scenario = bench.scenario(plant="fish-farm", duration_s=7, plant_set=plant_set, pmus=QUIET | {"also": ["genset"]})
    assert bench.run(scenario).trace.frequency_hz[-50:].mean() == pytest.approx(60, abs=0.02)
