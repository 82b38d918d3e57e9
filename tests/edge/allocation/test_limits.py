import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.allocation.limits import Limits
from tests.edge.sites import der_table, make_site

ALL, ONE_ISLAND, NO_RATE = np.ones(3, dtype=bool), np.zeros(3, dtype=np.intp), np.full(3, 9.0)
LIMITS = Limits(
    make_site([der_table("A", p_min_kw=0, p_max_kw=50), der_table("B", q_min_kvar=-20, q_max_kvar=30), "C"])
)


def apply(wanted, last=(0, 0, 0), step=NO_RATE, free=ALL, island=ONE_ISLAND):
    given = np.array(last, complex)
    for label in set(island):
        ders = [i for i in range(3) if free[i] and island[i] == label]
        given[ders] = LIMITS.apply({i: (complex(wanted[i]), complex(last[i]), step[i] * (1 + 1j)) for i in ders})
    return given


def test_what_one_der_cannot_give_goes_to_the_others():
    assert apply([0.7, 0.4, 0.4]) == pytest.approx([0.5, 0.5, 0.5])


def test_nothing_is_passed_to_another_island():
    assert apply([0.7, 0.4, 0.4], island=[0, 0, 1]) == pytest.approx([0.5, 0.6, 0.4])


def test_active_power_comes_first_on_the_kva_circle():
    assert apply([0, 0, 0.8 + 0.9j], island=[0, 0, 1])[2] == pytest.approx(0.8 + 0.6j)


def test_an_overload_leaves_every_der_at_its_limit():
    assert apply([2, 2, 2]) == pytest.approx([0.5, 1, 1])


def test_what_only_a_ramp_holds_back_does_not_set_the_others_further_apart():
    assert apply([0.3, 0.3, 0.3], step=np.array([0.1, 1, 1])) == pytest.approx([0.1, 0.3, 0.3])


def test_reactive_power_that_a_ramp_holds_back_goes_to_no_other_der():
    assert apply([0.3j, 0.1j, 0.1j], step=np.array([0.1, 1, 1])) == pytest.approx([0.1j, 0.1j, 0.1j])


def test_reactive_power_beyond_a_limit_goes_to_the_others():
    assert apply([0, 0.5j, 0]) == pytest.approx([0.1j, 0.3j, 0.1j])


def test_a_der_out_of_the_sharing_keeps_its_setpoint_whatever_is_proposed():
    given = apply([0.9, np.nan, 0.4], last=[0, 0.2, 0], free=[True, False, True])
    assert given == pytest.approx([0.5, 0.2, 0.8])


def triples(values):
    return st.lists(values, min_size=3, max_size=3)


POWERS = triples(st.complex_numbers(max_magnitude=1e9))


@given(POWERS, POWERS, triples(st.floats(0.001, 2)), triples(st.booleans()), triples(st.integers(0, 2)))
def test_no_proposal_breaks_a_power_limit_or_the_rate_limit_of_p(first, second, step, free, island):
    last = apply(first)
    given = apply(second, last, np.array(step), free, island)
    assert (abs(given) <= 1 + 1e-9).all()
    assert 0 <= given[0].real <= 0.5
    assert -0.2 <= given[1].imag <= 0.3
    assert (abs(given.real - last.real) <= np.array(step) + 1e-9).all()


@given(triples(st.floats(-0.6, 0.8)))
def test_the_total_is_kept_while_there_is_room(wanted):
    assert apply(wanted).real.sum() == pytest.approx(sum(wanted), abs=1e-9)
