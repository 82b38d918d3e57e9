import itertools
import zlib

import numpy as np
import pytest

from hil.plant.build import build_plant
from hil.plant.generate import fair_plants, generate, is_fair, is_sound, load_step, write_scenario
from hil.plant.graph import eliminate
from hil.plant.spec import plant_from
from hil.scenario.file import load_scenario
from tests.hil.plant.plants import one_inverter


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
        pattern = eliminate(buses, pairs, "plant")
        below = np.diff(pattern.columns)  # the entries of each column, every pair of which is multiplied
        return len(pattern.rows) + (below * (below + 1) // 2).sum()

    assert work(300) < 13 * work(30)


def test_the_plants_of_the_first_release_are_still_drawn():
    drawn = [(tables := generate(seed, 2 + seed % 9), load_step(seed, tables)) for seed in range(60)]
    assert zlib.crc32(repr(drawn).encode()) == 2545019246  # as 0.1.0 gave it


def test_equipped_plants_load_and_come_to_rest_on_droop_alone(tmp_path):
    pairs = list(itertools.islice(fair_plants(equipment=True), 6))
    for tables, step in pairs:
        scenario = load_scenario(write_scenario(tables, step, tmp_path))
        plant = build_plant(scenario.spec, scenario.faults, seed=0)
        plant.advance(20)
        trace = plant.take_trace()
        assert trace.running.all() and np.ptp(trace.frequency_hz[-100:]) < 0.01
        assert scenario.pmus.filter in "PM"
    assert all(key in repr(pairs) for key in ("regfm_a1", "regfm_b1", "battery", "degov", "ride_through", "lags_s"))


def test_a_step_that_overloads_an_isochronous_set_is_not_sound():
    tables = one_inverter(q_kvar=0) | {"fidelity": "phasor"}
    tables["inverter"][0]["coupling"] = {"r_pct": 3, "x_pct": 15}
    diesel = {"name": "set", "bus": "bus", "rating_kva": 40, "p_kw": 20, "degov": {}}
    step = {"kind": "load-step", "target": "load", "also": [], "p_kw": 20, "q_kvar": 0}
    assert [is_sound(tables | {"diesel": [diesel | {"droop_pct": pct}]}, step) for pct in (5, 0)] == [True, False]
