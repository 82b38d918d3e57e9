import asyncio
import json
import os
import signal
import socket
import subprocess

import pytest

from akooc._files.errors import InputError, LinkError
from edge.commands.pmu import command
from tests.firmware_bridge.c37118.wire import cfg2, data
from tests.hil.devices.pmus.rig import Rig
from tests.hil.processes import BIN


def lines(capsys, source, **options):
    command(str(source), as_json=True, **options)
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_json_has_the_promised_fields_and_null_for_what_is_absent(tmp_path, capsys):
    (tmp_path / "s.bin").write_bytes(cfg2() + data((230, 0), (float("nan"), 0), fracsec=250_000))
    phasors = [{"name": "V", "magnitude": 230, "angle_deg": 0}, {"name": "I", "magnitude": None, "angle_deg": None}]
    station = {"name": "BAY 1", "usable": True, "frequency_hz": 50, "phasors": phasors}
    assert lines(capsys, tmp_path / "s.bin") == [{"soc": 1_600_000_000, "fraction_s": 0.25, "stations": [station]}]


def test_the_table_shows_extremes_and_takes_no_name_for_markup(tmp_path, capsys):
    frames = [data((volts, 0), fracsec=20_000 * number) for number, volts in ((0, 230), (1, 180), (3, 231))]
    (tmp_path / "s.bin").write_bytes(cfg2(["[/red]V"]) + b"".join(frames))
    command(str(tmp_path / "s.bin"))
    shown = " ".join(capsys.readouterr().out.split())
    assert "3 frames in 0.06 s, 1 missing" in shown
    assert "[/red]V 231.000 V 0.00° 180.000 0.02 s 231.000" in shown


def test_the_three_dead_stations_of_a_real_concentrator_are_unusable(shared_data, capsys):
    frames = lines(capsys, shared_data / "pmu" / "four_in_one_50.bin")
    assert [[station["usable"] for station in frame["stations"]] for frame in frames] == [[True] + [False] * 3] * 323


def test_the_lbnl_recording_shows_its_sag(shared_data, capsys):
    frames = lines(capsys, shared_data / "pmu" / "lbnl_upmu_sag_120hz.csv")
    stations = [frame["stations"][0] for frame in frames]
    volts = [phasor["magnitude"] for station in stations for phasor in station["phasors"] if phasor["name"] == "L3"]
    assert (frames[0]["soc"], frames[0]["fraction_s"], len(frames)) == (1509950000, 0.808333302, 133)
    assert volts[0] == pytest.approx(121.947, abs=0.001) and min(volts) < 0.9 * 120
    assert all(station["usable"] and abs(station["frequency_hz"] - 60) < 0.3 for station in stations)


def live(*arguments, interrupt_after=None):
    """Run the command on a bench stream, and return its exit code and its output."""
    rig = Rig(concentrator=True, stream_id=12)

    async def tick():
        while True:
            await asyncio.sleep(0.005)
            rig.step()

    async def play():
        async with rig.serving(), asyncio.timeout(60):
            ticking = asyncio.create_task(tick())
            call = [BIN / "akooc", "pmu", rig.pmus()[0].url, "--id", "12", *arguments]
            process = await asyncio.create_subprocess_exec(*call, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            start = b""
            if interrupt_after:
                start = await process.stdout.readuntil(interrupt_after)
                os.kill(process.pid, signal.SIGTERM)
            rest, _ = await process.communicate()
            ticking.cancel()
            return process.returncode, (start + rest).decode()

    return asyncio.run(play())


def test_a_saved_stream_reads_back_as_it_was_shown(tmp_path, capsys):
    code, output = live("--json", "--frames", "5", "--save", tmp_path / "s.bin")
    shown = [json.loads(line) for line in output.splitlines()]
    assert (code, len(shown), shown[0]["stations"][1]["phasors"][0]["magnitude"]) == (0, 5, pytest.approx(276))
    assert lines(capsys, tmp_path / "s.bin")[:5] == shown


def test_the_live_table_ends_cleanly_on_a_signal():
    code, output = live(interrupt_after=b"ISLANDED")
    assert (code, "DER4 (id 104, 60 Hz): usable" in output, "Traceback" in output) == (0, True, False)


def test_an_unreachable_device_is_named_and_no_file_is_lost_or_left(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    (tmp_path / "old.bin").write_bytes(b"precious")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=r"old\.bin: cannot be written: File exists"):
            command(url, save=tmp_path / "old.bin")
        with pytest.raises(LinkError, match=f"{url}: connection refused"):
            command(url, save=tmp_path / "new.bin", timeout=0.1)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old.bin": b"precious"}


def test_an_address_without_its_scheme_gets_a_hint():
    with pytest.raises(InputError, match=r"write tcp://127\.0\.0\.1:4712"):
        command("127.0.0.1:4712")
