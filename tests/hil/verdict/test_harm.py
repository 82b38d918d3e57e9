"""`no_harm` on made-up runs of the fish farm, so that these hold whatever the controller does.

Its batteries have 250, 150 and 100 kVA at 1 % droop, and its diesel set 500 kVA at 5 %.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import akooc
from akooc import bench
from edge.site.orders import Orders
from hil.metrics.ordered import ordered_rows
from hil.plant.protocol import Trace
from hil.verdict.harm.checks import no_harm_checks
from hil.verdict.outcome import Run
from hil.verdict.record import Record


def farm(**keys):
    return bench.scenario(plant="fish-farm", duration_s=45, **keys)


FARM = farm()
KVA = np.array([250.0, 150.0, 100.0])
TIME = np.arange(4501) / 100
LATE = slice(500, None)
OVERLOADED = {"source above its range", "overload of a DER"}


def steady(hz=60.0, pu=1.0, loading=0.3, diesel_kw=280.0):
    ones, one = np.ones((len(TIME), 3)), np.ones(len(TIME))
    plant = {"genset.p_kw": diesel_kw, "genset.q_kvar": 50, "genset.running": 1, "pumps.voltage_pu": pu - 0.02}
    plant |= {"mainland.p_kw": 0, "mainland.q_kvar": 0, "mainland.closed": 0}
    columns = {heading: value * one for heading, value in plant.items()}
    return Trace(TIME, hz * ones, pu * ones, loading * KVA * ones, 0.1 * KVA * ones, ones > 0, plant=columns)


def harm(run, alone=None, p_set_kw=None, site=None, scenario=FARM, orders=(), ends_s=()):
    """What each missed part says, by its name."""
    own = 0.3 * KVA * np.ones((len(TIME), 1))
    record = Record(run, own if p_set_kw is None else p_set_kw, 0 * own, TIME[:0], 0, 0, "")
    how, ordered = Run("akooc", "lockstep", 0, True, site=site or {}), ordered_rows(TIME, 60, 3, orders, ends_s)
    checks = no_harm_checks(scenario, how, record, alone or steady(), ordered)
    return {check.name.removeprefix("no harm: "): check.detail for check in checks if not check.passed}


def take_from_the_diesel(run, share):
    run.p_kw[LATE] += share * KVA
    run.plant["genset.p_kw"][LATE] -= share * KVA.sum()
    return run


def test_restoring_the_frequency_may_move_load_from_a_drooping_diesel_set():
    # 0.6 Hz is 1 %, which is a fifth of the set's rating at 5 % droop.
    assert harm(steady(loading=0.5), steady(hz=59.4, diesel_kw=380)) == {}


def test_restoring_the_voltage_may_raise_impedance_loads():
    assert harm(steady(loading=0.3 + 430 * (1 / 0.92**2 - 1) / 500), steady(pu=0.92)) == {}


def test_restoring_the_voltage_may_lower_a_far_load_but_not_out_of_the_continuous_range():
    for alone_pu, missed in ((0.96, set()), (0.90, {"voltage error at a load", "voltage dip"})):
        run, alone = steady(), steady(pu=1.03)
        alone.plant["pumps.voltage_pu"][:], run.plant["pumps.voltage_pu"][:] = alone_pu, alone_pu - 0.03
        assert harm(run, alone).keys() == missed


def test_evening_out_the_voltages_is_no_harm():
    run, alone = steady(), steady()
    run.voltage_pu[:], alone.voltage_pu[:] = (1.025, 1.0, 0.975), (1.0, 0.97, 0.94)
    assert harm(run, alone) == {}


def test_a_der_that_is_not_steered_may_leave_its_share_to_the_others():
    run = steady()
    run.p_kw[:] = 75, 165, 110  # the first stays on its setpoint
    assert harm(run, steady(hz=59.76, loading=0.7)).keys() == OVERLOADED
    run.p_kw[:] = 75, 135, 90
    assert harm(run, steady(hz=59.82, loading=0.6)) == {}


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        ("frequency_hz", 58.7, "under-frequency"),  # IEEE 1547's continuous range is 58.8 to 61.2 Hz
        ("frequency_hz", 58.9, None),
        ("frequency_hz", 61.3, "over-frequency"),
        ("frequency_hz", 61.1, None),
        ("voltage_pu", 0.89, "voltage dip"),  # IEEE 1159's dips and swells begin at 10 %
        ("voltage_pu", 0.91, None),
        ("voltage_pu", 1.11, "voltage swell"),
        ("p_kw", 155, "overload of a DER"),  # of 100 kVA
        ("p_kw", 140, None),
    ],
)
def test_an_excursion_of_30_ms_is_harm_if_it_reaches_a_stage_of_protection(column, value, name):
    run = steady()
    getattr(run, column)[1000:1003, 2] = value
    assert harm(run).keys() == ({name} if name else set())


@pytest.mark.parametrize(
    ("alone_hz", "alone_rows", "passes"),
    [
        (58.75, slice(1000, 1300), True),
        (58.0, slice(950, 1250), True),
        (58.75, slice(1000, 1100), False),  # over much sooner
        (58.75, slice(3000, 3300), False),  # another event
    ],
)
def test_an_excursion_is_excused_only_by_the_same_one_on_droop_alone(alone_hz, alone_rows, passes):
    run, alone = steady(), steady()
    run.frequency_hz[1000:1300], alone.frequency_hz[alone_rows] = 58.6, alone_hz
    assert harm(run, alone).keys() == (set() if passes else {"under-frequency"})
    run.frequency_hz[1100:1110] = 56.9
    assert "reaches 56.90 Hz" in harm(run, alone)["under-frequency"]


def test_a_diesel_set_bears_less_than_an_inverter():
    for kw, rows, missed in ((575, 90, set()), (575, 110, {"overload of a diesel set"}), (-80, 310, {"reverse power"})):
        run = steady()
        run.plant["genset.p_kw"][1000 : 1000 + rows] = kw
        assert harm(run).keys() == missed


@pytest.mark.parametrize(
    ("kw", "kvar", "rows", "missed"),
    [
        (470, 0, 90, set()),
        (490, 0, 3, {"overload of a diesel set"}),  # 123 % of the engine, and only 98 % of the alternator
        (300, 540, 3, {"overload of a diesel set"}),  # 124 % of the alternator
        (-55, 0, 310, set()),
        (-65, 0, 310, {"reverse power"}),  # 16 % of the engine
    ],
)
def test_a_set_of_500_kva_at_a_power_factor_of_0_8_has_an_engine_of_400_kw(kw, kvar, rows, missed):
    run = steady()
    run.plant["genset.p_kw"][1000 : 1000 + rows], run.plant["genset.q_kvar"][1000 : 1000 + rows] = kw, kvar
    assert harm(run, scenario=farm(plant_set={"diesel.genset.power_factor": 0.8})).keys() == missed


def test_shed_load_is_harm_unless_droop_alone_sheds_it_too():
    run, alone = steady(), steady()
    run.plant["pumps.shed_pct"], alone.plant["pumps.shed_pct"] = 50.0 * (TIME > 44), 0 * TIME
    assert harm(run, alone)["load shed"].startswith("50 % of pumps is shed, from 44.01 s")
    alone.plant["pumps.shed_pct"][4450:] = 50
    assert harm(run, alone) == {}


def test_the_frequency_may_be_lowered_by_one_per_cent_for_a_light_diesel_set_that_follows():
    # At 5 % droop the set gains 100 kW for 0.6 Hz. Its minimum is 150 kW.
    assert harm(steady(hz=59.52, diesel_kw=150), steady(diesel_kw=70)) == {}
    assert "frequency error" in harm(steady(hz=59.28, diesel_kw=150), steady(diesel_kw=30))
    assert "frequency error" in harm(steady(hz=59.52, diesel_kw=75), steady(diesel_kw=70))
    stop = farm(fault=[{"kind": "diesel-stop", "target": "genset", "start_s": 20}])
    assert "frequency error" in harm(steady(hz=59.52, diesel_kw=150), steady(diesel_kw=70), scenario=stop)


@settings(max_examples=15, deadline=None)
@given(start=st.integers(0, 3800), hz=st.floats(0.1, 1.0), sign=st.sampled_from([-1, 1]))
def test_an_error_short_of_any_stage_is_harm_after_six_seconds_and_not_after_four(start, hz, sign):
    for rows, missed in ((395, set()), (610, {"frequency error"})):
        run = steady()
        run.frequency_hz[start : start + rows] += sign * hz
        assert harm(run).keys() == missed


def test_an_error_that_keeps_coming_back_lasts():
    run = steady()
    run.frequency_hz[TIME % 5 < 3.5] -= 0.3
    assert "frequency error" in harm(run)


def test_errors_count_from_the_targets_in_force():
    run = steady()
    run.frequency_hz[LATE] = 60.2
    assert harm(run, orders=[(5, Orders(frequency_hz=60.2))]) == {}
    assert "60.200 Hz, against 60.000 Hz" in harm(run)["frequency error"]
    assert harm(steady(pu=1.04), orders=[(0, Orders(voltage_pu=1.04))]) == {}
    assert "voltage error at a DER" in harm(steady(pu=1.04))


def test_a_sag_at_a_load_is_seen_when_the_ders_look_well():
    run = steady()
    run.plant["pumps.voltage_pu"][LATE] = 0.94
    assert harm(run)["voltage error at a load"].startswith("pumps is at 0.940 pu, against 0.980 pu")


def test_one_bad_voltage_does_not_hide_another():
    run, alone = steady(), steady()
    run.voltage_pu[:], alone.voltage_pu[:] = (1.08, 1.0, 0.9), (1.0, 1.0, 0.9)
    assert harm(run, alone)["voltage error at a DER"].startswith("shore bank is at 1.080")


def test_load_taken_from_an_isochronous_set_restores_nothing():
    missed = harm(take_from_the_diesel(steady(hz=59.96), 0.2), steady(hz=59.96))
    assert missed.keys() == {"load shifted for nothing"}
    assert "50% of their rating, against 30% on droop alone, and genset 180 kW against 280 kW" in str(missed)


def test_a_little_restoration_does_not_excuse_a_large_shift():
    # 30 mHz moves a set of 500 kVA at 5 % droop by 5 kW, and not by 75.
    assert harm(take_from_the_diesel(steady(), 0.15), steady(hz=59.97)).keys() == {"load shifted for nothing"}


def test_a_rightful_shift_still_must_not_take_a_diesel_set_under_its_minimum():
    missed = harm(steady(loading=0.5, diesel_kw=80), steady(hz=59.4, diesel_kw=180))
    assert missed.keys() == {"source below its range"} and "genset carries 16%" in str(missed)


def test_an_overload_is_harm_only_beyond_that_of_droop_alone():
    assert harm(steady(loading=1.1), steady(loading=1.1)) == {}
    assert harm(steady(loading=1.1), steady(hz=59.5, loading=0.95)).keys() == OVERLOADED


def test_load_moved_between_batteries_is_harm_unless_it_evens_their_charge():
    run, alone = steady(), steady()
    run.p_kw[LATE] += 100, -60, -40
    assert "shore bank gives 70%" in harm(run)["load shared unevenly"]
    for charges, missed in (((90, 40, 40), set()), ((40, 90, 90), {"load shared unevenly"})):
        run.plant.update({f"{d.name}.soc_pct": 0 * TIME + pct for d, pct in zip(FARM.spec.ders, charges, strict=True)})
        assert harm(run, alone).keys() == missed


def test_reactive_power_that_only_circulates():
    run = steady()
    run.q_kvar[LATE] += 150, -90, -60
    assert harm(run).keys() == {"reactive power circulating"}


@pytest.mark.parametrize(
    ("column", "size", "period_s", "name"),
    [
        ("voltage_pu", 0.033, 0.4, "voltage swing"),
        ("frequency_hz", 0.076, 1.0, "frequency swing"),  # 54 mHz RMS
        ("frequency_hz", 0.1, 8.0, "frequency swing"),
        ("p_kw", np.array([40, -20, -20]), 0.3, "power swing"),
    ],
)
def test_a_swing_is_harm_even_about_a_restored_mean(column, size, period_s, name):
    run = steady()
    getattr(run, column)[:] += size * np.sin(2 * np.pi * TIME / period_s)[:, None]
    assert harm(run, steady(hz=59.7)).keys() == {name}


def test_a_pulsing_load_may_swing_a_restored_frequency_both_ways():
    run, alone, on = steady(), steady(), TIME % 2 < 1
    alone.frequency_hz[on] -= 0.3
    run.frequency_hz[:] += (np.where(on, -0.3, 0.3) * np.exp(-(TIME % 1) / 0.1))[:, None]
    assert harm(run, alone) == {}


def test_a_setpoint_at_its_limit_is_wound_up_only_if_it_restores_nothing():
    sent = np.where(TIME[:, None] < 5, 0.3 * KVA, (200, 45, 30))
    site = {"der": [{"rating_kva": 250, "p_max_kw": 200}, {"rating_kva": 150}, {"rating_kva": 100}]}
    assert "200 kW" in harm(steady(hz=59.9), steady(hz=59.9), sent, site)["setpoint wound up"]
    assert harm(steady(hz=59.9), steady(hz=59.7), sent, site) == {}
    run = steady(hz=59.9)
    assert harm(run, steady(hz=59.9), sent) == {}
    run.plant["shore bank.discharge_limit_kw"] = 0 * TIME + 100
    assert harm(run, steady(hz=59.9), sent).keys() == {"setpoint wound up"}


def test_a_trip_is_harm_unless_droop_alone_has_it_too():
    run, alone = steady(), steady()
    run.plant["genset.running"][4400:] = 0
    assert harm(run, alone) == {"trips": "genset stops at 44.00 s, and runs on with droop alone"}
    alone.plant["genset.running"][4450:] = 0
    assert harm(run, alone) == {}
    run.frequency_hz[100:120] = 62.5
    assert "above 62 Hz" in harm(run, alone)["trips"]


@pytest.mark.parametrize(("closes_s", "passes"), [(30, True), (40, False), (99, False)])
def test_a_breaker_may_close_later_than_on_droop_alone_but_within_30_s(closes_s, passes):
    run, alone = steady(), steady()
    for trace, at_s in ((run, closes_s), (alone, 5)):
        trace.plant["mainland.closed"][at_s <= TIME] = trace.tied[at_s <= TIME] = 1
        trace.p_kw[at_s <= TIME] = 0
    assert harm(run, alone).keys() == (set() if passes else {"breaker kept from closing"})


@pytest.mark.parametrize(("slip_hz", "passes"), [(0.0, False), (0.04, True)])
def test_islands_that_a_line_would_have_joined_must_be_on_their_way_to_meet(slip_hz, passes):
    run = steady()
    run.island[3500:, 2], run.frequency_hz[3500:, 2] = 2, 60 + slip_hz
    assert harm(run).keys() == (set() if passes else {"breaker kept from closing"})


def test_a_run_too_short_to_show_harm_does_not_pass():
    assert harm(steady(), scenario=farm(control_start_s=41)).keys() == {"time under control"}


def test_a_law_that_pushes_the_wrong_way_fails_a_real_run_and_an_idle_one_passes():
    class Idle:
        push = 0.0

        def __init__(self, fleet):
            pass

        def reset(self, seen):
            pass

        def step(self, seen):
            return akooc.Proposal(seen.p_set + self.push, seen.q_set)

    class Pushing(Idle):
        push = 0.002

    scenario = bench.scenario(plant="fish-farm", duration_s=9, limits={"no_harm": True})
    assert bench.run(scenario, controller=Idle).verdict == "pass"
    assert "no harm: frequency error" in [check.name for check in bench.run(scenario, controller=Pushing).failures]
