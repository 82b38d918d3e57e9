"""Figures typed from a nameplate, against ones worked out by hand."""

import pytest

from akooc._files.errors import InputError
from hil.faults.plant import LoadStep
from hil.plant.build import steady_state
from hil.plant.flows import flows
from hil.plant.site import site_tables
from hil.plant.spec import plant_from
from hil.plant.view.tables import flow_listings
from tests.hil.plant.plants import everything, one_inverter, trace_of
from tests.hil.plant.test_gensets import with_set


def transformer(**keys):
    table = {"name": "T", "from": "d", "to": "c", "rating_kva": 400, **keys}
    return everything() | {"transformer": [table]}


@pytest.mark.parametrize(("factor", "q_kvar"), [(0.8, 30), (-0.8, -30), (1, 0)])
def test_a_load_draws_the_reactive_power_of_its_power_factor(factor, q_kvar):
    trace = trace_of(one_inverter(p_kw=40, power_factor=factor, model="power"), 0.1)
    assert trace.q_kvar[-1, 0] == pytest.approx(q_kvar, abs=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"z_pct": 5, "r_pct": 3},
        {"z_pct": 5, "load_loss_kw": 12},
        {"z_pct": 5, "x_over_r": 4 / 3},
        {"x_pct": 4, "x_over_r": 4 / 3},
    ],
)
def test_each_way_to_state_a_transformer_gives_the_same_impedance(keys):
    (found,) = plant_from(transformer(**keys, no_load_kw=1.2, no_load_current_pct=0.5)).transformers
    assert (found.r_pct, found.x_pct, found.no_load_kvar) == pytest.approx((3, 4, 1.6))


def test_a_sets_engine_has_the_droop_and_the_limit_of_its_kw():
    """80 kW at 4 % give 40 kW/Hz, beside the inverter's 100 kW/Hz. The shaft ends at 110 % of 80 kW."""
    tables = with_set(power_factor=0.8, droop_pct=4, r_pct=0)
    trace = trace_of(tables, 8, LoadStep(start_s=0.1, p_kw=35))
    assert (trace.frequency_hz[-1, 0], trace.plant["set.p_kw"][-1]) == pytest.approx((49.75, 50), abs=0.02)
    assert site_tables(plant_from(tables))["genset"][0]["max_load_pct"] == 80
    tables = with_set(power_factor=0.8, droop_pct=4, r_pct=0, p_kw=80)
    sources = flow_listings(spec := plant_from(tables), flows(steady_state(spec)))[1]
    assert sources.rows[-1][-1] == "100 (engine)"
    assert trace_of(tables, 8, LoadStep(start_s=0.1, p_kw=70)).plant["set.p_kw"][-1] == pytest.approx(88, abs=0.1)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (one_inverter(power_factor=0.9, q_kvar=0), r"load\[load\].*give q_kvar or power_factor, not both"),
        (one_inverter(power_factor=90), "power_factor"),
        (one_inverter(power_factor=0), "at least 0.05"),
        (transformer(), "give x_pct or z_pct"),
        (transformer(x_pct=4, z_pct=5), "give x_pct or z_pct, not both"),
        (transformer(z_pct=0.06, x_over_r=5), "is it in per unit. Then give 6"),
        (transformer(z_pct=0.8), "z_pct must be above the resistance"),
        (transformer(z_pct=6, load_loss_kw=4600), "are the units % and kW"),
        (transformer(z_pct=6, load_loss_kw=4, r_pct=1), "give r_pct or load_loss_kw, not both"),
        (transformer(z_pct=6, no_load_kw=600, no_load_current_pct=1), "less than no_load_kw"),
        (with_set(power_factor=0.8, p_kw=90), "which is 80 kW"),
    ],
)
def test_figures_that_contradict_each_other_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        plant_from(tables)
