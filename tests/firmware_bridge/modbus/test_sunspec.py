import json
import math
from importlib.resources import files

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import Failure, converse, refusal, silence
from firmware_bridge.modbus.session import Session
from firmware_bridge.modbus.sunspec_models import POINTS
from tests.firmware_bridge.modbus.peers import inverter, sunspec_dump

DEVICE = load_device(inverter(profile="sunspec"), 0.06)


def answering(registers, log=None, absent=lambda request: refusal(request, 2)):
    def ask(request):
        addresses = range(request.address, request.address + request.size)
        if log is not None:
            log.append(request)
        if not all(address in registers for address in addresses):
            return absent(request)
        registers.update(zip(addresses, request.values, strict=False))
        return () if request.values else tuple(registers[address] for address in addresses)

    return ask


def polled(registers, **options):
    session = Session(DEVICE)
    converse(session.poll(), answering(registers, **options))
    return session


def command(session, registers, setpoint):
    session.offer(setpoint, 0.0)
    while not converse(session.command(), answering(registers)):
        pass


@pytest.fixture
def der_7xx(shared_data):
    """The dump of a device with the 700 series, and the address of its model 704."""
    models = json.loads((shared_data / "sunspec/EMULATED_der_7xx.expected.json").read_text())["models"]
    return sunspec_dump(shared_data / "sunspec", "EMULATED_der_7xx"), next(
        m["address"] for m in models if m["id"] == 704
    )


@pytest.mark.parametrize("model_id", POINTS)
def test_offsets_types_and_scale_factors_match_the_published_models(model_id):
    published, offset = {}, 0
    for point in json.loads((files("sunspec2") / f"models/json/model_{model_id}.json").read_text())["group"]["points"]:
        published[point["name"]] = (
            offset,
            point["type"].replace("enum", "uint").replace("bitfield", "uint"),
            point.get("sf"),
        )
        offset += point["size"]
    for name, point in POINTS[model_id].items():
        address, kind, factor = published[name]
        assert (point.address, point.type, point.scale_factor) == (address, kind, factor and published[factor][0])


def test_setpoints_and_reversion_land_in_a_third_partys_model_704(der_7xx):
    registers, at = der_7xx
    session = polled(registers)
    assert session.lacks == ()
    command(session, registers, Setpoint(5000, -1000))
    words = [registers[at + offset] for offset in range(59)]
    assert words[22:28] == [1, 1, 0, 50_000, 1, 100_000 - 65_536]  # tenths of a watt, and 10 kW to revert to
    assert words[30:33] == words[44:47] == [0, 0, 2]
    assert words[35:37] == [1, 4]
    assert words[38:40] == list(divmod(2**32 - 1000 * 10 ** (-words[57] % 0x10000), 0x10000))


def test_a_scale_factor_that_changes_is_used_from_the_next_poll(der_7xx):
    registers, at = der_7xx
    session = polled(registers)
    registers[at + 55] = 1
    converse(session.poll(), answering(registers))
    command(session, registers, Setpoint(5000, 0))
    assert registers[at + 25] == 500


def test_a_function_that_is_on_in_percent_is_an_unknown_setpoint(der_7xx):
    registers, at = der_7xx
    registers.update({at + 22: 1, at + 23: 0})
    assert polled(registers).setpoint(0.0) is None


def test_a_device_without_a_var_setpoint_is_named_with_it(der_7xx):
    registers, at = der_7xx
    registers[at + 57] = 0x8000
    assert polled(registers).lacks == ("a reactive power setpoint in vars (VarSet in model 704)",)


@pytest.mark.parametrize("base", [0, 50000])
def test_another_base_is_found_on_a_device_that_ignores_unknown_addresses(shared_data, base):
    moved = {a - 40000 + base: w for a, w in sunspec_dump(shared_data / "sunspec", "solaredge_se17k").items()}
    assert polled(moved, absent=lambda _: silence(1)).readings.p_w == pytest.approx(865)


def test_a_chain_without_an_end_marker_is_read(shared_data):
    registers = sunspec_dump(shared_data / "sunspec", "solaredge_se17k")
    for _ in range(2):
        del registers[max(registers)]
    assert polled(registers).map.models == (1, 103)


def test_an_endless_chain_is_refused():
    with pytest.raises(Failure, match="does not end"):
        polled(dict(enumerate([*sunspec.MARKER, *[64001, 0] * 5000], 40000)))


models = st.tuples(
    st.sampled_from([0, 1, 101, 113, 701, 702, 704, 715, 0xFFFF]),
    st.integers(0, 160) | st.just(0xFFFF),
    st.binary(min_size=1, max_size=20),
)


@given(st.lists(models, max_size=6))
def test_arbitrary_chains_give_readings_or_a_failure_in_few_reads(chain):
    words, log = list(sunspec.MARKER), []
    for model_id, length, filling in chain:
        words += [model_id, length, *[filling[i % len(filling)] * 0x101 for i in range(min(length, 160))]]
    try:
        session = polled(dict(enumerate(words, 40000)), log=log)
    except Failure as failure:
        assert failure.kind == "refused"
    else:
        assert not math.isinf(session.readings.p_w)
        assert session.lacks or len(session.map.axes) == 2
    assert len(log) < 20
    assert all(1 <= request.size <= 125 and not request.values for request in log)
