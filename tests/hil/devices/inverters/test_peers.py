"""Other people's Modbus clients against the emulated inverters."""

import asyncio
import os
import random
import re
import shutil
import socket
import struct
import subprocess
import time
from contextlib import closing

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.framer import FramerRTU, FramerSocket
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from akooc._files.errors import LinkError
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import Request
from firmware_bridge.modbus.probe import identify, probe
from hil.scenario.site import matching_tables, site_text
from tests.hil.devices.inverters.harness import EVERY_PROFILE, Bench, fault
from tests.hil.processes import started, wait_for

needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")


def mbpoll(url, address, count, unit=1):
    """32-bit integers, high word first."""
    endpoint = parse_endpoint(url)
    link = ["-m", "rtu", "-b", "115200", "-P", "none"] if endpoint.rtu else ["-p", str(endpoint.port)]
    options = ["-0", "-B", "-1", "-o", "5", "-t", "4:int", "-a", str(unit), "-r", str(address), "-c", str(count)]
    output = subprocess.run(["mbpoll", *options, *link, endpoint.host], capture_output=True, text=True, check=True)
    return [int(value) for value in re.findall(r"^\[\d+\]:\s+(-?\d+)", output.stdout, re.MULTILINE)]


@needs_mbpoll
@pytest.mark.realtime
def test_mbpoll_reads_back_a_setpoint_that_the_controller_wrote(tmp_path):
    bench, site, received = Bench(measuring=True), tmp_path / "site.toml", []
    bench.scenario.site["permissive"] = False

    async def run():
        rig, origin = bench.rig, time.monotonic()
        rig.inverters.setpoint_written = lambda _, der, value: der == 0 and received.append([value.p_w, value.q_var])

        def sync():
            now = time.monotonic() - origin
            while rig.next_at < now:
                rig.advance(rig.next_at)
            rig.advance(now)
            return now

        async with rig.pmus.serve("127.0.0.1", 0, sync), rig.inverters.serve("127.0.0.1", 0, sync):
            tables = matching_tables(bench.scenario, rig.banks, "akooc", {})
            site.write_text(site_text(bench.scenario, tables))
            with started("akooc", "run", site):
                reading = None
                while sync() < 60 and not (reading and reading.done()):
                    await asyncio.sleep(0.002)
                    if len(received) > 5 and not reading:
                        url = tables["der"][0]["inverter"]["url"]
                        reading = asyncio.create_task(asyncio.to_thread(mbpoll, url, 100, 2))
                return await reading

    read = asyncio.run(run())
    assert read in received[5:]
    assert read[0] == pytest.approx(bench.own[0].p_w, rel=0.2)


@needs_mbpoll
def test_mbpoll_reads_the_third_unit_on_a_serial_line():
    with Bench(transport="rtu").served() as bench:
        assert mbpoll(bench.urls[2], 51, 3, unit=3) == [34_000, 48_000, 60_000]


@pytest.mark.parametrize("quirks", [[], ["base-50000", "short-common-model", "model-103", "whole-points"]])
def test_pysunspec2_scans_and_commands_an_emulated_inverter(quirks):
    with Bench(profile="sunspec", quirks=quirks).served() as bench:
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", parse_endpoint(bench.urls[0]).port, timeout=5)
        device.scan()
        measured, controls = device.models[103 if quirks else 701][0], device.models[704][0]
        assert [model.model_id for model in device.model_list] == [1, measured.model_id, 702, 704, 715]
        assert (device.common[0].Mn.value, device.common[0].SN.value) == ("akooc-hil", "DER1")
        assert device.models[702][0].VAMaxRtg.cvalue == 45_000
        assert measured.Hz.cvalue == pytest.approx(60, abs=0.01)
        assert measured.W.cvalue == pytest.approx(bench.own[0].p_w, abs=20)
        assert (measured.PF.value, controls.WSetPct.value) == (None, None)
        controls.WSetEna.value, controls.WSetMod.value, controls.WSet.cvalue = 1, 1, 15_000
        controls.VarSetEna.value, controls.VarSetMod.value, controls.VarSet.cvalue = 1, 4, -2_000
        controls.write()
        wait_for(lambda: bench.bank.in_force[0] == Setpoint(15_000, -2_000), 10)
        wait_for(lambda: measured.read() or measured.W.cvalue > bench.own[0].p_w + 500, 10)
        device.close()


@pytest.mark.parametrize("transport", ["tcp", "rtu", "rtu-tcp"])
def test_a_probe_reads_every_kind_of_device_and_writes_nothing(transport):
    ders = {f"DER{number}": {"profile": profile} for number, profile in enumerate(EVERY_PROFILE, 1)}
    with Bench(transport=transport, der=ders).served() as bench:
        inverters = bench.site.inverters()
        found = [probe(inverter, timeout_s=5) for inverter in inverters]
        unknown = [identify(inverter.settings.url, inverter.settings.unit, 5) for inverter in inverters[:2]]
    assert bench.bank.write_count == 0
    assert [each.readings.p_w for each in found] == pytest.approx([own.p_w for own in bench.own], abs=30)
    assert [(each.profile, each.identity, each.rating_va, each.nominal_v) for each in unknown] == [
        ("akooc", "akooc-hil Emulated inverter DER1", 45_000, 480),
        ("sunspec", "akooc-hil Emulated inverter DER2", 45_000, 480),
    ]


def test_a_pty_takes_no_less_than_the_wire_time():
    with Bench(transport="rtu", baud=9600, parity="E").served() as bench:
        with closing(Client(parse_endpoint(bench.urls[0]))) as client:
            began = time.monotonic()
            assert len(client.ask(1, Request(3, 0, 50), 5)) == 50
        assert time.monotonic() - began > (8 + 105) * 11 / 9600


def test_rtu_is_served_on_a_named_serial_port():
    far_end, port = os.openpty()
    with Bench(transport="rtu", serial_port=os.ttyname(port), controller_port="/dev/far-end").served() as bench:
        assert bench.urls[0] == "serial:///dev/far-end?baud=115200"
        os.write(far_end, b"\xff\x10\x00")  # noise
        time.sleep(0.2)
        os.write(far_end, bytes.fromhex("01 03 0000 0002 c40b"))
        assert os.read(far_end, 64)[:7] == b"\x01\x03\x04AKOC"
    os.close(far_end)
    os.close(port)


def test_a_late_reply_does_not_let_a_later_write_overtake():
    with Bench(fault("inverter-late", 0.0, 600, delay_s=30)).served() as bench:
        with socket.create_connection(("127.0.0.1", parse_endpoint(bench.urls[0]).port)) as connection:
            for number in (1, 2):
                connection.sendall(
                    bytes.fromhex(f"000{number} 0000 0011 01 10 0064 0005 0a 0000 {number}000 0000 0000 000{number}")
                )
        wait_for(lambda: bench.bank.in_force[0].p_w == 0x2000, 10)
    assert [request.values[-1] for _, request in bench.writes()] == [1, 2]


def test_the_wrong_echo_is_on_the_wire():
    with Bench(quirks=["wrong-echo"]).served() as bench, closing(Client(parse_endpoint(bench.urls[0]))) as client:
        assert "does not match" in str(client.ask(1, Request(16, 105, 1, (500,)), 5))


def test_a_stock_client_gets_exceptions_for_what_an_inverter_does_not_have():
    with Bench().served() as bench, ModbusTcpClient("127.0.0.1", port=parse_endpoint(bench.urls[0]).port) as client:
        replies = (
            client.read_coils(0),
            client.read_holding_registers(500),
            client.read_holding_registers(0, device_id=9),
        )
        assert [reply.exception_code for reply in replies] == [1, 2, 11]


def test_requests_in_pieces_or_together_and_malformed_ones_each_get_their_reply():
    asked = {  # by the Modbus specification's layouts; registers 0 and 1 hold "AKOC"
        "03 0000 0002": "03 04 414b 4f43",
        "03 0000 0000": "83 03",
        "03 0000 007e": "83 03",
        "03 00": "83 03",
        "10 0064 0002 04 0000": "90 03",
        "2b 0e 01 00": "ab 01",
        "06 0069 01f4": "06 0069 01f4",
    }
    requests, replies = (
        b"".join(struct.pack(">HHHB", k, 0, len(pdu) + 1, 1) + pdu for k, pdu in enumerate(map(bytes.fromhex, pdus)))
        for pdus in (asked, asked.values())
    )
    with Bench().served() as bench, socket.create_connection(("127.0.0.1", parse_endpoint(bench.urls[0]).port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for size in (len(requests), 1):
            for start in range(0, len(requests), size):
                link.sendall(requests[start : start + size])
                time.sleep(0.001)
            assert link.recv(len(replies), socket.MSG_WAITALL) == replies


@pytest.mark.parametrize("transport", ["tcp", "rtu-tcp"])
def test_no_bytes_break_the_server(transport, caplog):
    dice = random.Random(1)
    with Bench(transport=transport).served() as bench:
        endpoint = parse_endpoint(bench.urls[0])
        for _ in range(200):
            pdu = bytes([dice.choice([1, 3, 4, 6, 16, dice.randrange(256)])]) + dice.randbytes(dice.randrange(12))
            frame = (FramerRTU if endpoint.rtu else FramerSocket)(None).encode(pdu, 1, 1)
            with socket.create_connection(("127.0.0.1", endpoint.port)) as link:
                link.sendall(dice.choice([frame, frame + dice.randbytes(300), dice.randbytes(30)]))
        with closing(Client(endpoint)) as client:
            assert client.ask(1, Request(3, 0, 2), 5) == (0x414B, 0x4F43)
    assert not [record for record in caplog.records if record.name == "asyncio"]


def test_a_port_in_use_and_a_missing_serial_port_are_named(tmp_path):
    async def serve(bench, port):
        async with bench.bank.serve("127.0.0.1", port, lambda: 0.0):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(LinkError, match="already in use"):
        asyncio.run(serve(Bench(), taken.getsockname()[1]))
    with pytest.raises(LinkError, match="No such file or directory"):
        asyncio.run(serve(Bench(transport="rtu", serial_port=str(tmp_path / "tty")), 0))
