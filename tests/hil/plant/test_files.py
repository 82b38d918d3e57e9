"""Plant files and their CSV profiles."""

import pickle
import subprocess
import sys

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from hil.faults.plant import LoadStep
from hil.plant.build import build_plant, steady_state
from hil.plant.flows import flows
from hil.plant.site import site_tables
from hil.plant.spec import load_plant, plant_from, portable_tables
from tests.hil.plant.plants import FIDELITIES, builtin, everything, one_inverter, row, start


def changed(table, index, **values):
    tables = everything()
    tables[table][index] |= values
    return tables


def with_profile(folder, text, table="load", **profile):
    (folder / "power.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    tables = one_inverter(p_kw=40, q_kvar=0) | {"pv": [{"name": "pv", "bus": "bus", "rating_kva": 30}]}
    tables[table][0]["profile"] = {"file": "power.csv", "column": "P", **profile}
    (folder / "plant.toml").write_text(tomli_w.dumps(tables))
    return load_plant(folder / "plant.toml")


@pytest.mark.parametrize("name", builtin_files("plants"))
def test_every_built_in_plant_is_stable_and_survives_pickling(name):
    spec = pickle.loads(pickle.dumps(load_plant(builtin_files("plants")[name])))
    assert spec.name == name
    assert build_plant(spec, (), seed=0).running.all()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed("load", 0, bus="aa"), r"load\[heater\].bus: no \[\[bus\]\] is named 'aa'; did you mean 'a'"),
        (changed("load", 0, name="roof"), "'roof' is used 2 times"),
        (changed("load", 0, p_kW=3), "p_kW"),
        (changed("line", 0, to="a"), r"line\[ab\]: both ends"),
        (changed("line", 0, to="d"), "joins 400 V to 11000 V"),
        (changed("line", 0, length_km=2), "give either r_ohm and x_ohm, or length_km"),
        (changed("line", 0, r_ohm=0, x_ohm=0), "needs some impedance"),
        (changed("breaker", 0, name="a very long breaker name"), "at most 16 ASCII"),
        (changed("inverter", 0, droop={"hz_per_kw": 0.06, "voltage_pct": 5}), "means 18 % at rated power"),
        (changed("inverter", 0, coupling={"r_ohm": 0.1, "x_pct": 10}), "give either r_ohm and x_ohm, or r_pct"),
        (changed("inverter", 0, voltage_v=480), "its bus is at 400 V"),
        (changed("pv", 0, p_kw=60), "exceed the 50 kVA rating"),
        (everything() | {"defaults": {"lines": {}}}, "defaults: it takes only tables named"),
        (changed("line", 1, closed=False), "disconnected: no closed branch joins e to the rest"),
        (everything() | {"breaker": []}, "disconnected: no closed branch joins a, b to the rest"),
        (changed("inverter", 0, regfm_a1={}, regfm_b1={}), "regfm_a1 or regfm_b1, not both"),
        (changed("inverter", 0, battery={"energy_kwh": 9, "soc_pct": 5}), "is limited to between -150 and 0"),
        (changed("inverter", 0, battery={"energy_kwh": 9, "max_soc_pct": 0.9}), "both are in percent"),
        (changed("diesel", 0, droop_pct=0.05), "is it a fraction"),
        (changed("diesel", 0, frequency_hz=60), "60 Hz is not near 50 Hz"),
        (changed("pv", 0, volt_var={"voltages_pu": [92, 98, 102, 108]}), "voltages_pu must rise"),
        (changed("pv", 0, ride_through={"under_voltage_pu": [[2, 0.5]]}), r"a stage is \[pu, seconds\]"),
        (changed("load", 3, p_kw=90_000), "no steady state: the power flow does not converge"),
        (changed("load", 0, p_kw=260), r"no steady state: inverter\[one\] would carry [\d.]+ of its 150 kVA"),
        (changed("line", 1, length_km=600, b_us_per_km=0), r"no steady state"),
        (
            changed("inverter", 0, droop={"frequency_pct": 9, "voltage_pct": 14}, coupling={"r_pct": 0, "x_pct": 1})
            | {"grid": [{"name": "g", "bus": "a", "short_circuit_kva": 1e5, "closed": True}]},
            "unstable on droop alone",
        ),
    ],
)
def test_a_wrong_plant_is_refused_with_its_cause(tables, message):
    with pytest.raises(InputError, match=message):
        start(tables)


@pytest.mark.parametrize("step_s", [3e-5, 1e-3])
def test_a_step_that_the_model_cannot_take_is_refused(step_s):
    with pytest.raises(InputError, match="step_s"):
        start("four-bus", step_s=step_s)


KEYS = [
    (t, k, key) for t, rows in everything().items() if isinstance(rows, list) for k, r in enumerate(rows) for key in r
]
VALUES = st.one_of(st.floats(), st.floats(0, 1e4), st.integers(), st.text(max_size=3), st.just([]), st.just({}))


@pytest.mark.filterwarnings("error")
@given(st.sampled_from(KEYS), VALUES, st.sampled_from(FIDELITIES))
def test_any_value_gives_a_message_or_a_plant_that_stays_put(place, value, fidelity):
    table, index, key = place
    try:
        plant = start(changed(table, index, **{key: value}), fidelity=fidelity)
    except InputError:
        return
    plant.advance(0.05)
    voltage_pu = plant.take_trace().voltage_pu
    assert voltage_pu[-1] == pytest.approx(voltage_pu[0], abs=1e-4)


@pytest.mark.parametrize("fidelity", FIDELITIES)
def test_a_load_follows_its_profile_and_faults_add_to_it(fidelity, tmp_path):
    spec = with_profile(tmp_path, "t (s),P\n10,0\n11,20\n12,60\n12.0001,10\n13,\n14,10\n", start_s=1.5)
    plant = build_plant(spec, [LoadStep(start_s=2, p_kw=5)], seed=0, fidelity=fidelity)
    plant.advance(4)
    p_kw = plant.take_trace().p_kw[:, 0]
    assert p_kw[[0, row(0.25), row(0.5), row(0.55), row(1.9), row(4)]] == pytest.approx(
        [40, 50, 60, 10, 10, 15], abs=0.1
    )
    assert p_kw.min() > 9


def test_pv_follows_its_profile_up_to_its_rating(tmp_path):
    plant = build_plant(with_profile(tmp_path, "t,P\n0,10\n1,10\n1.1,36\n", table="pv"), (), seed=0)
    supplied = []
    for time_s in (0.9, 2):
        plant.advance(time_s)
        supplied.append(flows(plant.circuit).supplied_kva["pv"].real)
    assert supplied == pytest.approx([10, 30], abs=0.01)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Export of meter 7\r\n\r\nZeit;P\r\n14.06.2025 23:59;1,5\r\n15.06.2025 00:00;2,5\r\n".encode("utf-16"), "P"),
        ("P,Time\n1.5,12:00\n2.5,12:01\n", "P"),
        ("time (min),P (W)\n0,1500\n1,2500\n", "p_w"),
        ("time,P\nms,MW\n0,0.0015\n60000,0.0025\n", "P"),
    ],
)
def test_a_profile_reads_the_same_however_it_was_saved(text, column, tmp_path):
    curve = with_profile(tmp_path, text, column=column).curves["load"]
    assert (curve.time_s.tolist(), curve.p_kw.tolist()) == ([0, 60], [1.5, 2.5])


@pytest.mark.parametrize(
    ("text", "profile", "message"),
    [
        ("t,power\n0,1\n", {"column": "powr"}, "no column is named 'powr'; did you mean 'power'"),
        ("t,power\n0,1\n", {"column": "PV"}, "no column is named 'PV'; it has t, power"),
        ("t,P\n0,-9\n1,-8\n", {"table": "pv"}, "'P' is negative"),
        ("t,P\n0,1\n2,1\n1,1\n", {}, "line 4, column 't': the time is not after"),
        ("t,P\n45822.5,1\n45822.51,1\n", {}, "may be a spreadsheet's count of days"),
        ("t,P\n0,1\n1,-4\n", {}, "line 3, column 'P': it is outside"),
        ("t,P\n0,1\n1,1\n", {"start_s": 5}, "covers only 1 s"),
        ("t,P\n0,1\n", {"file": "absent.csv"}, r"load\[load\].profile: .*absent.csv"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_place(text, profile, message, tmp_path):
    with pytest.raises(InputError, match=message):
        with_profile(tmp_path, text, **profile)


def test_an_edited_profile_is_not_served_from_the_cache(tmp_path):
    for kw in (10, 20):
        plant = build_plant(with_profile(tmp_path, f"t,P\n0,{kw}\n1,{kw}\n"), (), seed=0)
        assert plant.take_trace().p_kw[0, 0] == pytest.approx(kw)


def test_a_plant_that_is_read_again_is_not_solved_again(tmp_path):
    first, again = (steady_state(with_profile(tmp_path, "t,P\n0,7\n1,9\n")) for _ in range(2))
    assert first is again


def test_what_steps_no_plant_does_not_wait_for_numba():
    code = "import sys, hil.plant.build; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_copy_of_a_plant_in_another_folder_finds_its_profiles(tmp_path):
    with_profile(tmp_path, "t,P\n0,7\n1,7\n")
    copy = plant_from(portable_tables(tmp_path / "plant.toml"), tmp_path / "elsewhere" / "plant.toml")
    assert copy.curves["load"].p_kw.tolist() == [7, 7]


def test_the_site_has_the_neighbours_and_the_zones_of_the_plant():
    ring = site_tables(plant_from(builtin("four-bus")))
    assert [der["neighbours"] for der in ring["der"]] == [["DER2", "DER4"], ["DER1", "DER3"]] * 2
    site = site_tables(plant_from(everything()))
    assert [der["zone"] for der in site["der"]] == ["a", "c"]
    assert site["breaker"] == [{"name": "CB", "zones": ["a", "c"], "digital": {"channel": "CB"}}]


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [("inverter", {"rating_kva": 150_000}, "is it in VA"), ("transformer", {"x_pct": 0.05}, "is it in per unit")],
)
def test_a_slip_of_units_is_named(table, change, message):
    tables = everything()
    tables[table][0] |= change
    with pytest.raises(InputError, match=message):
        plant_from(tables)
