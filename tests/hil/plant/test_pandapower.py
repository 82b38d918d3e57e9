"""pandapower as an independent power flow, and as a source of networks."""

import csv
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
    return max(abs(abs(v) - theirs) for v, theirs in zip(ours, net.res_bus.vm_pu.dropna(), strict=True))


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
    net.ext_grid["s_sc_max_mva"] = math.nan  # pandapower's power flow takes the grid as ideal
    assert worst_difference(imported(net, tmp_path, tied=True), net) < 1e-4


def test_taps_shunts_machines_and_switches_are_converted_and_the_rest_is_listed(tmp_path, capsys):
    net = networks.example_simple()
    net.trafo["tap_pos"] = 3
    pp.create_ward(net, 3, 0, 0, 0, 0)
    pp.create_load(net, 3, 5, in_service=False)
    pp.create_load(net, pp.create_bus(net, 20), 1)
    pp.runpp(net, numba=False)
    spec = imported(net, tmp_path, tied=True)
    assert worst_difference(spec, net) < 1e-4
    for text in (capsys.readouterr().err, (tmp_path / "plant.toml").read_text()):
        assert "ward 0: a plant has no such element" in text
        assert "load 1: out of service" in text
        assert "bus 7: not connected" in text
        assert "trafo 0: its phase shift" in text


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
