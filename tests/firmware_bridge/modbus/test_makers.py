"""The profiles of real inverters, against registers that are laid out by hand from the makers' documents."""

import math
import re
import struct

import pytest

from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import STAND_BY, Resolution, Setpoint
from firmware_bridge.modbus.messages import Failure, converse
from firmware_bridge.modbus.session import Session
from tests.firmware_bridge.modbus.peers import inverter
from tests.firmware_bridge.modbus.test_sunspec import answering

WANTED = Setpoint(20_000, 10_000)  # 0.1 Hz and 4 V above nominal, on the droops of `inverter`
EPC = 40000 + 2 + 68 + 2  # after the marker, the common model and its own header


def floats(address, *values):
    """Low word first."""
    return dict(enumerate(struct.unpack(f"<{2 * len(values)}H", struct.pack(f"<{len(values)}f", *values)), address))


def epc():
    body = [0, 1, 0, 0, 0, 0, 0, 4000, 0xFFFF, 5000, 0xFFFE, 1] + [0] * 32  # running; 400.0 V; 50.00 Hz; on Modbus
    return dict(enumerate([0x5375, 0x6E53, 1, 66, *[0] * 66, 65534, 44, *body, 0xFFFF, 0], 40000))


DEVICES = {
    "victron-microgrid": {3: 2310, 9: 4990, 200: 3, 202: 2000, 206: 0, 211: 0, 240: 0, 241: 50_000},
    "gridcon-pcs": floats(32544, -0.5, -0.1, 0.998) | floats(32560, 0, 0, 1, 1, 0, 0, 0, 0) | floats(32884, 1, 1, 0, 0),
    "epc-power": epc(),
    "sinexcel-pws2": {32: 0b10000, 107: 4990, 137: 0, 138: 0, 327: 5},
}


def met(name, registers, folder=None, **settings):
    """With a `folder`, its maker has answered."""
    if folder:
        text = re.sub(r"ask = \[.*?\n\]", "", builtin_files("profiles")[name].read_text(), flags=re.DOTALL)
        (name := folder / "answered.toml").write_text(text)
    session = Session(load_device(inverter(profile=str(name), **settings), 0.06))
    converse(session.poll(), answering(registers))
    return session


@pytest.mark.parametrize("name", DEVICES)
def test_nothing_is_written_until_the_maker_has_answered(name):
    session = met(name, dict(DEVICES[name]))
    for offer in (STAND_BY, WANTED):
        session.offer(offer, 0.0)
        assert session.write_at(0.0) == math.inf
    assert "the maker's answers" in session.lacks[0]
    assert session.setpoint(0.0) == Setpoint(pytest.approx(10_000), pytest.approx(0, abs=1e-6))
    assert "untried on a real device" in session.device.profile.description


@pytest.mark.parametrize(
    ("name", "writes"),
    [
        ("victron-microgrid", [(16, 202, (4000,)), (16, 206, (2000,)), (16, 211, (1,))]),
        ("gridcon-pcs", [(16, 32564, tuple(floats(0, 1.01, 1.002).values()))]),
        ("epc-power", [(16, EPC + 7, (4040,)), (16, EPC + 9, (5010,))]),
        ("sinexcel-pws2", [(6, 137, (1,)), (6, 138, (10,))]),
    ],
)
def test_then_its_setpoints_are_written_and_no_run_bit(name, writes, tmp_path):
    registers, log = dict(DEVICES[name]), []
    session = met(name, registers, tmp_path)
    session.offer(WANTED, 0.0)
    while not converse(session.command(), answering(registers, log)):
        pass
    assert [(request.function, request.address, request.values) for request in log] == writes


@pytest.mark.parametrize(
    ("name", "values", "resolution"),
    [
        ("victron-microgrid", (math.nan, math.nan, 49.9, 400.1), Resolution(1.0, 0.01, pytest.approx(0.1732, 1e-3))),
        ("gridcon-pcs", (25_000, 5000, 49.9, math.nan), Resolution(1.0)),
        ("sinexcel-pws2", (math.nan, math.nan, 49.9, math.nan), Resolution(1.0, 0.01)),
    ],
)
def test_its_readings_come_with_their_resolution(name, values, resolution):
    own = met(name, DEVICES[name]).readings
    assert (own.p_w, own.q_var, own.frequency_hz, own.voltage_v) == pytest.approx(values, rel=1e-4, nan_ok=True)
    assert own.resolution == resolution
    assert met(name, DEVICES[name], refresh_s=0.2).readings.resolution.refresh_s == 0.2


@pytest.mark.parametrize(("name", "change"), [("victron-microgrid", {200: 1}), ("sinexcel-pws2", {32: 0b01111})])
def test_one_that_does_not_form_is_left_alone(name, change, tmp_path):
    session = met(name, DEVICES[name] | change, tmp_path)
    for offer in (STAND_BY, WANTED):
        session.offer(offer, 0.0)
        assert session.write_at(0.0) == math.inf
    assert "not forming" in session.misfit


@pytest.mark.parametrize(
    ("change", "words"),
    [({EPC + 11: 0}, "holds 0 and not 1"), ({EPC - 2: 64001}, "no SunSpec model 65534"), ({EPC - 1: 8}, "no SunSpec")],
)
def test_an_epc_inverter_on_can_or_without_its_model_is_refused(change, words):
    with pytest.raises(Failure, match=words):
        met("epc-power", epc() | change)


def test_an_epc_inverter_with_a_fault_code_is_not_running():
    assert [met("epc-power", epc() | {EPC + 19: code}).readings.running for code in (0, 7)] == [True, False]
