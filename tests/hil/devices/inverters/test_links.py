"""Gateways, deaf connections and echoing adapters, on both clocks."""

import pytest

from akooc._files.errors import InputError
from tests.hil.devices.inverters.harness import WANTED, Bench, fault, near

GATEWAY = {"bus": "gateway", "quirks": ["slow-gateway"]}
REAL_TIME = pytest.param("realtime", marks=pytest.mark.realtime)


def always_online(bench, ders, after_s):
    return all(statuses[der].online for at, statuses, _ in bench.history if at > after_s for der in ders)


@pytest.mark.parametrize(("profile", "dies_s"), [("akooc", 1.0), ("sunspec", 0.001)])
def test_a_dead_unit_that_holds_its_gateway_is_tried_rarely_and_taken_back(profile, dies_s):
    bench = Bench(fault("inverter-silent", dies_s, 6.0), profile=profile, **GATEWAY).run(27.0, WANTED, withdraws=True)
    assert len([at for at, der, _ in bench.requests if der == 0 and dies_s < at < 20]) == 2
    assert always_online(bench, (1, 2, 3), after_s=0.1)
    assert all(len(bench.writes(der)) > 0.9 * 27 / 0.06 for der in (1, 2, 3))
    assert near(bench.bank.in_force[0], WANTED)


def test_two_dead_units_do_not_starve_the_rest():
    faults = [fault("inverter-silent", 1.0, target=name) for name in ("DER1", "DER3")]
    bench = Bench(*faults, **GATEWAY).run(24.0, WANTED, withdraws=True)
    assert always_online(bench, (1, 3), after_s=12)
    assert len([at for at, _ in bench.writes(1) if at > 12]) > 0.9 * 12 / 0.06


def test_a_gateway_whose_line_is_cut_is_reported_and_all_return():
    bench = Bench(fault("inverter-silent", 1.0, 3.0, target="all"), **GATEWAY).run(34.0, WANTED, withdraws=True)
    assert all(bench.first(lambda status: not status.online, der, after_s=1) < 3.2 for der in range(4))
    assert all(near(in_force, WANTED) for in_force in bench.bank.in_force)


@pytest.mark.realtime
def test_on_real_sockets_the_others_stay_in_control_behind_a_held_gateway():
    patient = {"der": {"all": {"inverter": {"timeout_s": 0.15}}}}
    with Bench(fault("inverter-silent", 0.3), site=patient, **GATEWAY).on("realtime") as bench:
        bench.run(2.4, WANTED, withdraws=True)
    assert not bench.history[-1][1][0].online
    assert always_online(bench, (1, 2, 3), after_s=0)
    assert all(bench.writes(der)[-1][0] > 2.0 for der in (1, 2, 3))


@pytest.mark.parametrize("clock", ["lockstep", REAL_TIME])
def test_devices_that_are_deaf_after_a_connect_or_echo_are_driven(clock):
    fleet = {
        "DER1": {"quirks": ["deaf-after-connect"], "profile": "sunspec"},
        "DER2": {"quirks": ["late-after-connect"]},
        "DER3": {"quirks": ["line-echo"], "transport": "rtu", "profile": "example-percent"},
        "DER4": {"quirks": ["deaf-after-connect", "line-echo"], "transport": "rtu-tcp"},
    }
    site = {"der": {"all": {"inverter": {"timeout_s": 0.2}}}}
    with Bench(der=fleet, site=site).on(clock) as bench:
        bench.run(3.0 if clock == "lockstep" else 0.9, WANTED)
        assert all(near(in_force, WANTED) for in_force in bench.bank.in_force)
        assert [bench.status(der).failures > 0 for der in (0, 1, 3)] == [True] * 3


def test_one_lost_reading_does_not_cost_a_deaf_device_its_connection():
    bench = Bench(fault("inverter-silent", 3.0, 0.15), quirks=["deaf-after-connect"]).run(4.0)
    assert bench.status().failures > bench.history[45][1][0].failures
    assert always_online(bench, [0], after_s=3.5)


def test_a_quirk_of_another_transport_is_named():
    with pytest.raises(InputError, match="'line-echo' needs the transport rtu"):
        Bench(quirks=["line-echo"])
