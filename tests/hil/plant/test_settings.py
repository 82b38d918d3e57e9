"""Settings that change during a run, and the other things that emulated devices ask of a plant."""

import numpy as np
import pytest

from akooc._files.errors import InputError
from akooc._files.tables import with_settings
from hil.faults.plant import LineOpen, LoadStep
from hil.plant.settings import check_change
from hil.plant.spec import plant_from
from tests.hil.plant.plants import FIDELITIES, equipped, everything, one_inverter, row, start


def changed(tables, key, value):
    return plant_from(with_settings(tables, {key: value}))


def test_a_new_droop_acts_from_then_on_and_can_be_undone():
    plant = start(one_inverter(), LoadStep(start_s=0, p_kw=10), fidelity="phasor")
    first = plant.circuit.spec
    for until_s, spec in enumerate((first, changed(one_inverter(), "inverter.DER.droop.frequency_pct", 4), first), 1):
        plant.retune(spec)
        plant.advance(until_s)
    assert plant.take_trace().frequency_hz[[row(1), row(2), row(3)], 0] == pytest.approx([49.9, 49.8, 49.9])


def test_a_set_goes_isochronous_without_a_bump():
    plant = start(everything(), LoadStep(start_s=0, pct=10), fidelity="phasor")
    plant.advance(5)
    plant.retune(changed(everything(), "diesel.genset.droop_pct", 0))
    plant.advance(80)
    trace = plant.take_trace()
    assert trace.frequency_hz[row(5), 0] < 49.98 and trace.frequency_hz[-1, 0] == pytest.approx(50, abs=1e-3)
    assert np.abs(np.diff(trace.plant["genset.p_kw"][row(4) :])).max() < 0.2


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("inverter.one.rating_kva", 90, r"inverter\[one\].rating_kva: it cannot change"),
        ("inverter.one.battery.soc_pct", 9, "battery.soc_pct: it cannot change"),
        ("inverter.DER.regfm_a1.x_pct", 9, "regfm_a1: it cannot change"),
        ("line.ab.r_ohm", 1, r"line\[ab\].r_ohm: it cannot change"),
    ],
)
def test_what_is_no_setting_cannot_change(key, value, message):
    with pytest.raises(InputError, match=message):
        check_change(plant_from(equipped()), changed(equipped(), key, value))


def test_firmware_can_stop_and_restart_its_inverter():
    plant = start(everything(), fidelity="phasor")
    for until_s, tripped in ((1, True), (9, False)):
        plant.trip(1, tripped)
        plant.advance(until_s)
    p_kw = plant.take_trace().p_kw[:, 1]
    assert p_kw[[row(1), -1]] == pytest.approx([0, p_kw[0]], abs=0.01)


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_meters_read_a_diesel_set_and_both_sides_of_a_breaker(fidelity):
    plant = start(everything(), LineOpen(target="CB", start_s=0.1), fidelity=fidelity)
    points = (("c", "genset"), ("b",), ("c",), ("e",))
    genset, near, far, village = (plant.meter(*point) for point in points)
    (seen,) = plant.terminals(0.5)
    kva = 3 * seen["voltage_v"] * seen["current_a"].conj() / 1000
    assert kva[[genset, village]] == pytest.approx([40 + 10j, 0], abs=1e-3)
    assert abs(seen["voltage_v"][village]) == pytest.approx(plant.load_voltage_pu[-1] * 11000 / 3**0.5)
    plant.advance(4)
    hz = plant.take_trace().frequency_hz[-1]
    assert plant.terminals(0.04)["frequency_hz"][0, [near, far]] == pytest.approx(hz, abs=1e-3) and np.ptp(hz) > 0.02
