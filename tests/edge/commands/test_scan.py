import json

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.cli import akooc
from tests.firmware_bridge.modbus.peers import closed_port, pymodbus_server, scripted_server, sunspec_dump

DUMPS = ("sma_sunnyboy36_2023", "sma_sunnyboy36_2025_night", "solaredge_se17k", "EMULATED_der_7xx")


def summary(models):
    """What `scan --json` should print, from pysunspec2's (id, points) pairs."""
    points = dict(reversed(models))
    measured = next(points[model_id] for model_id in (701, 103, 102, 101) if model_id in points)
    return {
        "manufacturer": points[1]["Mn"],
        "model": points[1]["Md"],
        "models": [model_id for model_id, _ in models],
        "p_w": measured["W"],
        "q_var": measured.get("Var", measured.get("VAr")),
        "frequency_hz": measured["Hz"],
    }


@pytest.mark.parametrize("name", DUMPS)
def test_scan_agrees_with_pysunspec2_and_writes_nothing(shared_data, name):
    recorded = json.loads((shared_data / "sunspec" / f"{name}.expected.json").read_text())["models"]
    with pymodbus_server(sunspec_dump(shared_data / "sunspec", name)) as (url, writes):
        code, output = akooc("scan", url, "--json", "--timeout", 5)
        peer = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", int(url.rpartition(":")[2]), timeout=5)
        peer.scan()
        peer.close()
    found = json.loads(output)
    assert (code, writes) == (0, [])
    assert found.items() >= summary([(model["id"], model["points"]) for model in recorded]).items()
    assert found.items() >= summary([(m.model_id, m.get_dict(computed=True)) for m in peer.model_list]).items()
    assert bool(found["lacks"]) == (704 not in found["models"])


def test_scan_says_what_a_device_lacks(shared_data):
    with pymodbus_server(sunspec_dump(shared_data / "sunspec", "solaredge_se17k"), unit=126) as (url, _):
        code, output = akooc("scan", url, "--unit", 126, "--timeout", 5)
        wrong_unit = akooc("scan", url, "--timeout", 5)
    assert code == 0
    for line in ("SolarEdge SE17K-RW0T0BNN4", "0.865 kW", "49.98 Hz", "397.6 V", "it lacks model 704"):
        assert line in output
    assert wrong_unit[0] == 3
    assert "check the unit number" in wrong_unit[1]


def test_scan_names_the_cause_when_it_finds_nothing():
    with pymodbus_server({0: 1, 1: 2, 2: 3}) as (url, _):
        code, output = akooc("scan", url, "--timeout", 5)
    assert (code, "it is not a SunSpec device" in output) == (3, True)
    with closed_port() as url:
        assert akooc("scan", url) == (3, f"akooc: cannot connect to {url}: Connection refused\n")
    with scripted_server(lambda _: b"") as (address, _):
        code, output = akooc("scan", f"tcp://{address}", "--timeout", 0.1)
    assert (code, "no reply within 100 ms" in output) == (3, True)
    code, output = akooc("scan", "localhost")
    assert (code, "use tcp://HOST" in output) == (2, True)


def test_scan_finds_a_rating_in_model_120_and_does_not_guess_a_state(shared_data):
    with pymodbus_server(sunspec_dump(shared_data / "sunspec", "sma_sunnyboy36_2025_night")) as (url, _):
        output = akooc("scan", url, "--timeout", 5)[1]
    assert "Rating      3.68 kVA" in output
    assert "State       unknown" in output
