"""The emulators on real links, and independent programs on either side."""

import asyncio
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
import tomli_w

from akooc._files.errors import InputError, LinkError
from edge.recording.reader import open_recording
from firmware_bridge.c37118.envelope import Command, encode_command
from tests.edge.sites import der_table, site_tables
from tests.firmware_bridge.c37118.wire import tshark_reads
from tests.firmware_bridge.pmu import synchrophasor_peer as peer
from tests.hil.devices.pmus.rig import Rig
from tests.hil.processes import started, wait_for


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-spontaneous", "serial"])
def test_every_link_carries_what_lockstep_carries(transport):
    def rig():
        return Rig(transport=transport, noise=0.01, quirks=["split-frames", "false-size"])

    in_memory, on_the_wire = rig(), rig()
    in_memory.lockstep(0.3), on_the_wire.through_links(0.3)
    assert len(on_the_wire.got[3]) == 16
    assert [[got.data for got in s] for s in on_the_wire.got] == [[got.data for got in s] for s in in_memory.got]


def test_a_port_in_use_is_named():
    async def serve(port):
        async with Rig().serving(port):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(LinkError, match=r"DER1.*already in use"):
        asyncio.run(serve(taken.getsockname()[1]))


def test_tshark_reads_the_benchs_frames(tmp_path):
    encodings = ["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"]
    der = {f"DER{number}": {"encoding": encoding} for number, encoding in enumerate(encodings, 1)}
    frames = []
    for stream_id, ask, quirks in ((1, Command.CFG2, ["analogs"]), (2, Command.CFG3, ["cfg3-only"])):
        framer = Rig(concentrator=True, der=der, quirks=quirks, stream_id=stream_id).bank.streams[0].framer
        frames += [*framer.answer(ask), framer.data(30, [(277j, 12 - 16j, 59.8)] * 4, (1,))[0]]
    frames += [*framer.answer(Command.HEADER), encode_command(2, Command.CFG3)]

    read = tshark_reads(frames, tmp_path)

    assert all("[correct]" in text or "Good" in text for text in read)
    assert not any("Malformed" in text for text in read)
    for configuration, data in (read[:2], read[2:4]):
        assert re.findall(r'Station #\d: "(\w+)', configuration) == list(der)
        assert "60 frame(s) per second" in configuration
        values = [float(v) for pair in re.findall(r"([\d.]+)[VA] ∠\s*(-?[\d.]+)°", data) for v in pair]
        assert values == pytest.approx([277, 90, 20, -53.13] * 4, abs=0.02)
        assert [float(hz) for hz in re.findall(r"[aA]ctual frequency[a-z ]*: ([\d.]+)", data)] == [59.8] * 4
        assert "Nov 14, 2023 22:13:20" in data and "(raw): 500000" in data
    assert "Header Frame" in read[4] and "send CFG-3 frame" in read[5]


def test_synchrophasors_client_reads_the_bench():
    rig = Rig(encoding="integer-rectangular", stream_id=9)

    def client(port):
        pdc = peer.Pdc(9, "127.0.0.1", port, buffer_size=4)
        pdc.run()
        with pdc.pmu_socket:
            pdc.pmu_socket.settimeout(10)
            header = pdc.get_header().get_header()
            pdc.get_config()
            pdc.start()
            return header, pdc.get().get_measurements()["measurements"][0]

    async def play():
        async with rig.serving():
            reading = asyncio.create_task(asyncio.to_thread(client, int(rig.pmus()[0].url.rpartition(":")[2])))
            while not reading.done():
                await asyncio.sleep(0.005)
                rig.step()
            return reading.result()

    header, station = asyncio.run(play())
    assert "akooc-hil emulated PMU" in header
    assert [magnitude for magnitude, _ in station["phasors"]] == pytest.approx([277, 20], abs=0.03)
    assert station["frequency"] == pytest.approx(59.8)


@contextmanager
def synchrophasor_server():
    command = [sys.executable, peer.__file__]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as server:
        try:
            yield f"tcp://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            os.killpg(server.pid, signal.SIGKILL)  # its children spin until they are ended


def recorded_samples(folder, count):
    """Nothing until the controller has recorded `count` different frames."""
    try:
        rows = [row for file in open_recording([folder], print) for row in file.rows(print)]
    except InputError:
        return []
    samples = [row.ders[0].sample for row in rows if row.ders[0].sample]
    return samples if len({sample.time_s for sample in samples}) >= count else []


@pytest.mark.realtime
def test_the_controller_reads_synchrophasors_server(tmp_path):
    measurement = {"pmu": "peer", "voltage": ["VA", "VB", "VC"], "current": ["IA", "IB", "IC"]}
    with synchrophasor_server() as url, socket.create_server(("127.0.0.1", 0)) as mute_inverter:
        der = der_table(
            "A", measurement=measurement, inverter={"url": f"tcp://127.0.0.1:{mute_inverter.getsockname()[1]}"}
        )
        pmus = [{"name": "peer", "url": url, "stream_id": peer.STREAM_ID}]
        site = site_tables([der], pmu=pmus, control={"mode": "shadow"}, recorder={"flush_s": 0.1})
        (tmp_path / "site.toml").write_text(tomli_w.dumps(site))
        with started("akooc", "run", tmp_path / "site.toml", "--connect-timeout", 0):
            samples = wait_for(lambda: recorded_samples(tmp_path / "recordings", 10), 40)
    last = samples[-1]
    voltage, current = last.voltage_v, last.current_a
    assert (abs(voltage), last.frequency_hz) == pytest.approx((230.94, 49.8), abs=0.01)
    assert 3 * voltage * current.conjugate() == pytest.approx(34641, rel=0.001)
