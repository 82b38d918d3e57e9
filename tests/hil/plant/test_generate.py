import itertools

import numpy as np
import pytest

from hil.plant.build import build_plant
from hil.plant.generate import fair_plants, generate, is_fair, load_step, write_scenario
from hil.plant.graph import eliminate
from hil.plant.spec import plant_from
from hil.scenario.file import load_scenario


def test_generated_plants_are_varied_and_follow_their_seed():
    specs = [plant_from(generate(seed, ders=4)) for seed in range(40)]
    x_over_r = [line.ohms.imag / line.ohms.real for spec in specs for line in spec.lines]
    assert min(x_over_r) < 0.4 and max(x_over_r) > 4
    assert {bool(spec.ders[0].droop.angle_rad) for spec in specs} == {True, False}
    assert np.ptp(np.log10([spec.base_kva for spec in specs])) > 1
    assert generate(3, ders=4) == generate(3, ders=4)


def test_fair_plants_carry_their_step_on_droop_alone(tmp_path):
    for tables, step in itertools.islice(fair_plants(), 4):
        scenario = load_scenario(write_scenario(tables, step, tmp_path))
        plant = build_plant(scenario.spec, scenario.faults, seed=0)
        plant.advance(5)
        trace, ratings = plant.take_trace(), np.array([der.rating_kva for der in scenario.spec.ders])
        assert trace.p_kw[-1].sum() - trace.p_kw[0].sum() == pytest.approx(step["p_kw"], rel=0.35)
        assert (np.hypot(trace.p_kw[-1], trace.q_kvar[-1]) < ratings).all()


def test_a_step_beyond_the_capacity_is_not_fair():
    tables = generate(2, ders=4)
    step = load_step(2, tables)
    assert is_fair(tables, step)
    assert not is_fair(tables, step | {"p_kw": sum(der["rating_kva"] for der in tables["inverter"])})


def test_the_work_of_a_step_is_linear_in_the_buses():
    def work(buses):
        lines = generate(1, ders=32, buses=buses)["line"]
        pairs = [(int(line["from"][3:]) - 1, int(line["to"][3:]) - 1) for line in lines]
        pattern = eliminate(buses, pairs)
        return len(pattern.rows) + len(pattern.updates)

    assert work(300) < 13 * work(30)
