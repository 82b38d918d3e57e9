"""A scenario's orders, on both clocks and in the verdict."""

from pathlib import Path

import pytest

from akooc import bench
from akooc._files.errors import InputError
from edge.site.orders import DerOrders, Orders
from hil.scenario.orders import TimedOrder, books_after
from tests.edge.sites import make_site
from tests.hil.processes import with_a_verdict
from tests.hil.verdict.test_harm import KVA, LATE, harm, steady

ORDERS = [
    {"at_s": 0.5, "frequency_hz": 60.1},
    {"at_s": 0.5, "via": "modbus", "voltage_pu": 1.01, "der": {"DER2": {"p_kw": 4}}},
]


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("realtime", marks=pytest.mark.realtime)])
def test_the_plant_reaches_what_is_ordered_and_the_metrics_count_from_there(clock):
    scenario = bench.scenario("four-bus-steady", duration_s=8.0, order=ORDERS)
    outcome = with_a_verdict(lambda: bench.run(scenario, clock=clock))
    trace, last = outcome.trace, slice(-100, None)
    assert outcome.verdict == "pass", outcome.error or outcome.failures
    assert trace.frequency_hz[last].mean() == pytest.approx(60.1, abs=0.02)
    assert trace.p_kw[last, 1].mean() == pytest.approx(4, abs=0.5)
    assert outcome.metrics["steady_frequency_rms_hz"] < 0.03
    assert [c.name for c in outcome.changes if c.kind == "order"].count("voltage_pu") == 1


def test_an_order_that_would_be_refused_is_an_error_of_the_file():
    with pytest.raises(InputError, match=r"order\[1\]: frequency_hz: 50 is outside 59.4 to 60.6"):
        bench.run(bench.scenario("four-bus-steady", order=[{"at_s": 1, "frequency_hz": 50}]))


def judged(run, *given, ends_s=()):
    return harm(run, orders=given, ends_s=ends_s).keys()


@pytest.mark.parametrize(("hz", "until_s", "harms"), [(60.3, 24, False), (60.3, 32, True), (59.7, 15, True)])
def test_a_frequency_is_no_harm_only_while_it_is_ordered(hz, until_s, harms):
    run = steady()
    run.frequency_hz[500 : 100 * until_s] = hz
    assert ("frequency error" in judged(run, (5, Orders(frequency_hz=60.3)), (15, Orders()))) == harms


def test_steering_is_no_harm_only_during_an_attempt():
    run, order = steady(), (5, Orders(resync=1))
    run.frequency_hz[LATE] = 60.3
    assert (judged(run, order), judged(run, order, ends_s=[10])) == (set(), {"frequency error"})


@pytest.mark.parametrize(("der", "missed"), [(0, set()), (1, {"load shared unevenly"})])
def test_only_the_ordered_split_is_fair(der, missed):
    run = steady()
    run.p_kw[LATE] = 0.6 * KVA * (0, 1, 1)
    ders = tuple(DerOrders(in_service=k != der) for k in range(3))
    assert judged(run, (5, Orders(ders=ders))) == missed


def test_a_scenarios_master_can_give_again_what_an_operator_has_overruled():
    steps = [("modbus", 50.2), ("set", 49.9), ("modbus", 50.2)]
    timed = [TimedOrder(n, n, via, {"frequency_hz": hz}) for n, (via, hz) in enumerate(steps, 1)]
    assert [book.standing.frequency_hz for book in books_after(timed, make_site(), Path())] == [50.2, 49.9, 50.2]
