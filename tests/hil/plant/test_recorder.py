"""The whole plant in the trace."""

import numpy as np
import pytest

from hil.faults.plant import GridTie, LineOpen
from hil.plant.protocol import Trace
from tests.hil.plant.plants import everything, one_inverter, row, start, trace_of


def test_the_trace_holds_every_source_load_and_switch():
    faults = LineOpen(target="CB", start_s=0.2), GridTie(start_s=0.4)
    plant, slices = start(everything(), *faults, fidelity="phasor"), []
    for until_s in (0.1, 0.205, 0.205, 0.5):
        plant.advance(until_s)
        slices.append(plant.take_trace())
    trace = Trace.joined(slices)
    columns, rows = trace.plant, [0, row(0.2), row(0.21), row(0.41)]
    assert trace.island[rows].tolist() == [[0, 0], [0, 0], [0, 1], [0, 1]]
    assert trace.tied[rows].tolist() == [[False, False]] * 3 + [[False, True]]
    assert columns["CB.closed"][rows].tolist() == [1, 1, 0, 0]
    assert columns["utility.closed"][rows].tolist() == [0, 0, 0, 1]
    for heading, stated in {"genset.p_kw": 40, "genset.q_kvar": 10, "roof.p_kw": 35, "roof.running": 1}.items():
        assert columns[heading][:20] == pytest.approx(stated, abs=1e-3)
    assert columns["village.voltage_pu"][-1] == pytest.approx(plant.load_voltage_pu[-1])


def test_a_grid_that_only_a_fault_brings_balances_the_load():
    trace = trace_of(one_inverter(), 2, GridTie(start_s=0.1, offset_hz=-0.1), fidelity="phasor")
    drawn_kw = 40 * trace.plant["load.voltage_pu"] ** 2
    assert trace.plant["grid.p_kw"][-1] == pytest.approx(-10, abs=0.1)  # 0.2 % of frequency on a 2 % droop
    assert np.allclose(trace.plant["grid.p_kw"] + trace.p_kw[:, 0], drawn_kw, atol=1e-3)
