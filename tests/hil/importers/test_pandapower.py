"""pandapower as an independent power flow, and as a source of networks."""

import copy
import csv
import json
import math

import pytest

from akooc._files.errors import InputError
from hil.commands import import_pandapower
from hil.plant.build import steady_state
from hil.plant.flows import flows
from hil.plant.spec import load_plant, plant_from
from tests.hil.plant.plants import builtin, trace_of

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def imported(net, folder, **options):
    pp.to_json(net, str(folder / "net.json"))
    import_pandapower.command(folder / "net.json", out=folder / "plant.toml", **options)
    return load_plant(folder / "plant.toml")


def worst_difference(spec, net):
    pp.runpp(net, numba=False)
    ours = flows(steady_state(spec)).voltage_pu.values()
    return max(abs(abs(v) - theirs) for v, theirs in zip(ours, net.res_bus.vm_pu.dropna(), strict=False))


def test_the_feeder_agrees_with_pandapower_on_the_published_data(shared_data):
    def rows(name):
        return list(csv.DictReader((shared_data / "ieee34" / f"{name}.csv").read_text().splitlines()))

    net, configs = pp.create_empty_network(f_hz=60), {row["config"]: row for row in rows("configs")}
    bus = {r["ieee_node"]: pp.create_bus(net, 4.16 if r["base_kv"] == "4.16" else 12.47) for r in rows("mapping")}
    for row in rows("lines"):
        r, x, b = (float(configs[row["config"]][f"{key}_per_mile"]) for key in ("r_ohm", "x_ohm", "b_us"))
        miles, nf = float(row["length_ft"]) / 5280, 1000 * b / (math.tau * 60)
        pp.create_line_from_parameters(net, bus[row["from"]], bus[row["to"]], miles, r, x, nf, 1)
    pp.create_transformer_from_parameters(
        net, bus["832"], bus["888"], 0.5, 12.47, 4.16, 1.9, math.hypot(1.9, 4.08), 0, 0
    )
    for row in rows("loads"):
        pp.create_load(net, bus[row["bus"]], 0.35e-3 * float(row["kW"]), 0.35e-3 * float(row["kvar"]))
    for row in rows("capacitors"):
        pp.create_shunt(net, bus[row["bus"]], -0.35e-3 * float(row["kvar"]))
    for row in rows("mapping"):
        if row["role"] == "diesel":
            pp.create_sgen(net, bus[row["ieee_node"]], 0.075)
        elif row["role"] == "der":
            terminal = pp.create_bus(net, 12.47)
            pp.create_impedance(net, terminal, bus[row["ieee_node"]], 0.01, 0.1, 0.15)
            pp.create_gen(net, terminal, 0.08, slack=row["paper_bus"] == "10", slack_weight=1)
    pp.runpp(net, numba=False, distributed_slack=True, init="flat")

    ours = flows(steady_state(plant_from(builtin("feeder-34"))))
    assert [abs(v) for v in ours.voltage_pu.values()] == pytest.approx(list(net.res_bus.vm_pu[:34]), abs=1e-5)
    theirs = 1000 * (net.res_gen.p_mw + 1j * net.res_gen.q_mvar)
    assert list(ours.supplied_kva.values())[:6] == pytest.approx(list(theirs), abs=0.02)


@pytest.mark.parametrize(
    "make",
    [
        lambda: networks.create_cigre_network_mv(with_der="pv_wind"),  # open switches, cables and generation
        networks.simple_mv_open_ring_net,
    ],
)
def test_an_imported_network_has_the_voltages_that_pandapower_finds(make, tmp_path):
    net = make()
    assert worst_difference(imported(net, tmp_path, tied=True), net) < 1e-4


def test_taps_shunts_machines_and_switches_are_converted_and_the_rest_is_listed(tmp_path, capsys):
    net = networks.example_simple()
    net.trafo["tap_pos"] = 3
    pp.create_measurement(net, "v", "bus", 1, 0.01, 3)
    pp.create_load(net, 3, 5, in_service=False)
    pp.create_load(net, pp.create_bus(net, 20), 1)
    pp.runpp(net, numba=False)
    spec = imported(net, tmp_path, tied=True)
    assert worst_difference(spec, net) < 1e-4
    for text in (capsys.readouterr().err, (tmp_path / "plant.toml").read_text()):
        assert "measurement 0: a plant has no such element" in text
        assert "load 1: out of service" in text
        assert "bus 7: not connected" in text
        assert "trafo 0: its phase shift" in text


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network()


@pytest.fixture
def net(empty):
    net = copy.deepcopy(empty)
    pp.create_ext_grid(net, pp.create_bus(net, 11), vm_pu=1.02)
    return net


def feeder(net, load_mw=0.3, **transformer):
    """One more transformer from the grid's bus. Returns its low side."""
    low = pp.create_bus(net, 0.48)
    sizes = {"sn_mva": 0.5, "vkr_percent": 1.2, "vk_percent": 5, "pfe_kw": 0.6, "i0_percent": 0.2} | transformer
    pp.create_transformer_from_parameters(net, 0, low, vn_hv_kv=11, vn_lv_kv=0.49, **sizes)
    pp.create_load(net, low, load_mw, load_mw / 3)
    return low


def tap(prefix="tap", **changes):
    keys = {"side": "hv", "neutral": 1, "min": -5, "max": 5, "pos": 4, "step_percent": 1.5, "changer_type": "Ratio"}
    return {f"{prefix}_{key}": value for key, value in (keys | changes).items()}


def test_every_kind_of_tap_gives_pandapowers_voltage(net, tmp_path):
    for changes in ({"side": "lv"}, {"step_degree": 60}, {"changer_type": "Symmetrical", "step_degree": 90}):
        feeder(net, **tap(**changes))
    feeder(net, **tap(changer_type="Ideal"))
    feeder(net, **tap(changer_type=None))
    feeder(net, **tap(), **tap("tap2", side="lv", pos=-1))
    for side in ("hv", "lv"):
        feeder(net, **tap(side=side), tap_dependency_table=True, id_characteristic_table=7)
    table = {"id_characteristic": 7, "step": [3, 4], "voltage_ratio": [1, 0.97], "angle_deg": 2.0}
    net["trafo_characteristic_table"] = type(net.bus)(table | {"vk_percent": [5, 9.0], "vkr_percent": 2.0})
    for side in ("hv", "mv", "lv"):
        for at_star in (False, True):
            ends = pp.create_bus(net, 3.3), pp.create_bus(net, 0.48)
            sizes = (11, 3.4, 0.48, 2, 1.5, 0.6, 7, 4, 4.5, 0.7, 0.5, 0.5, 1, 0.1)
            taps = tap(side=side, step_degree=0, at_star_point=at_star)
            pp.create_transformer3w_from_parameters(net, 0, *ends, *sizes, **taps)
            pp.create_loads(net, ends, [0.9, 0.4], 0.2)
    assert worst_difference(imported(net, tmp_path, tied=True), net) < 1e-4


def test_other_elements_and_a_weak_grid_give_pandapowers_voltage(net, tmp_path, capsys):
    net.ext_grid["s_sc_max_mva"], net.ext_grid["rx_max"] = 25.0, 0.3
    pp.create_storage(net, feeder(net), p_mw=0.08, max_e_mwh=1, sn_mva=0.08)
    pp.create_gen(net, feeder(net), p_mw=0.1, vm_pu=1.04)
    pp.create_asymmetric_load(net, feeder(net, 0), p_a_mw=0.1, p_c_mw=0.2, q_b_mvar=0.1)
    pp.create_asymmetric_sgen(net, feeder(net, 0), p_b_mw=0.2)
    pp.create_motor(net, feeder(net, 0), 0.2, 0.8, efficiency_percent=90, loading_percent=70)
    pp.create_ward(net, feeder(net, 0), 0.1, 0.05, 0.1, -0.2)
    pp.create_impedance(net, 0, far := pp.create_bus(net, 0.4), 0.01, 0.05, 1, bt_pu=0.1, gf_pu=0.01)
    pp.create_load(net, far, 0.3, 0.2)
    feeder(net, i0_percent=30)
    feeder(net, sn_mva=99_999, vk_percent=900_000, vkr_percent=100_000, i0_percent=0)  # as from MATPOWER
    assert worst_difference(imported(net, tmp_path, tied=True), net) < 1e-4
    notes = capsys.readouterr().err
    for note in (
        "25000 kVA, which pandapower's power flow omits",
        "asymmetric_load 0: balanced",
        "Left out:\n  nothing",
    ):
        assert note in notes
    assert "needs editing" not in notes


def test_sources_without_sizes_are_rated_to_carry_an_island_and_that_is_noted(net, tmp_path, capsys):
    pp.create_storage(net, feeder(net), p_mw=0, max_e_mwh=1)
    pp.create_gen(net, 1, p_mw=0, vm_pu=1.02)
    spec = imported(net, tmp_path)
    assert sum(flows(steady_state(spec)).drawn_kva.values()) == pytest.approx(300 + 100j)
    assert f"storage 0: a rating of {spec.ders[0].rating_kva:.0f} kVA, as it has none" in capsys.readouterr().err


def test_storage_is_rated_for_its_discharge_and_keeps_its_limits_and_its_charge(net, tmp_path, capsys):
    pp.create_storage(net, feeder(net), 0, 2, soc_percent=80, min_e_mwh=0.2, min_p_mw=-0.5, max_p_mw=0.1)
    pp.create_sgen(net, 1, 0.01, max_p_mw=0.02)
    (der,) = imported(net, tmp_path).ders
    assert (der.rating_kva, der.p_min_kw, der.p_max_kw) == (500, -100, None)
    assert (der.battery.energy_kwh, der.battery.soc_pct, der.battery.min_soc_pct) == (2000, 80, 10)
    notes = capsys.readouterr().err
    assert "sgen 0: its limits on P and Q" in notes
    assert "needs editing" not in notes


def test_a_start_away_from_the_networks_power_flow_is_reported(net, tmp_path, capsys):
    net.ext_grid["s_sc_max_mva"], net.ext_grid["rx_max"] = 1.0, 1.0
    feeder(net, 0.2)
    imported(net, tmp_path, tied=True)
    notes = capsys.readouterr().err
    assert "1.2000 pu behind it cannot give vm_pu" in notes
    assert "pu from the network's power flow, at bus" in notes


def test_a_network_from_pandapower_1_is_refused_with_its_fix(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"version": 1.6, "sn_kva": 1000, "f_hz": 50}))
    with pytest.raises(InputError, match=r"pandapower 1, .* pandapower\.from_json"):
        import_pandapower.command(tmp_path / "net.json")


@pytest.mark.parametrize(("count", "breakers"), [(256, 256), (257, 0)])
def test_bus_switches_stay_breakers_while_a_plant_can_hold_them(count, breakers, tmp_path):
    net = networks.simple_four_bus_system()
    for _ in range(count):
        pp.create_switch(net, 3, pp.create_bus(net, 0.4), "b")
    assert len(imported(net, tmp_path, inverter=["1=60"]).switches) == breakers


def test_an_imported_network_runs_as_an_island_on_the_inverters_given(tmp_path):
    spec = imported(networks.simple_four_bus_system(), tmp_path, inverter=["1=60", "bus4=40"])
    assert [(der.bus, der.rating_kva) for der in spec.ders] == [("bus2", 60), ("bus4", 40)]
    trace = trace_of(spec.model_dump(by_alias=True, exclude_none=True, mode="json"), 0.2)
    assert trace.p_kw[-1].sum() == pytest.approx(30 + 30 - 20 - 15, abs=2)

    with pytest.raises(InputError, match=r"plant\.toml exists"):
        import_pandapower.command(tmp_path / "net.json", out=tmp_path / "plant.toml")
    with pytest.raises(InputError, match="no bus has the name or index 'bus44'; did you mean 'bus4'"):
        import_pandapower.command(tmp_path / "net.json", inverter=["bus44=10"])
    with pytest.raises(InputError, match="give a bus and a rating"):
        import_pandapower.command(tmp_path / "net.json", inverter=["bus4"])


@pytest.mark.parametrize("content", [b"", b"\x80\x04\x95", b"[1]", b'{"_object": {"f_hz": 50}}', b"[" * 100_000])
def test_a_file_that_is_no_network_is_refused(content, tmp_path):
    (tmp_path / "net.json").write_bytes(content)
    with pytest.raises(InputError, match="not a pandapower network"):
        import_pandapower.command(tmp_path / "net.json")
