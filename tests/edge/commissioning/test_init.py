import json
import pty
import signal
import socket
import subprocess
import sys
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.errors import InputError
from edge.commissioning.channels import choices
from edge.commissioning.draft import DerDraft, Draft
from edge.commissioning.site_text import site_text
from edge.site.file import load_site
from edge.site.service_tables import DEFAULT_LISTEN
from firmware_bridge.c37118.frames import PhasorChannel, StationConfig
from firmware_bridge.pmu.source import PmuSettings
from tests.cli import akooc
from tests.edge.commissioning.served import served
from tests.hil.processes import started

DROOP = ("--frequency-droop-pct", 4, "--voltage-droop-pct", 5)
OFFLINE = ("--offline", "--pmu", "tcp://127.0.0.1:4712", "--inverter", "tcp://127.0.0.1:5020", "--profile", "sunspec")
NAMEPLATE = ("--rating-kva", 45, "--voltage-v", 480, "--nominal-hz", 60, "--channels", "VA,VB,VC/IA,IB,IC")


def addresses(tables, order=range(4)):
    pmus = [word for pmu in tables["pmu"] for word in ("--pmu", pmu["url"])]
    return pmus + [word for index in order for word in ("--inverter", tables["der"][index]["inverter"]["url"])]


@pytest.mark.realtime
def test_from_addresses_alone_to_shadow_mode_with_no_write(tmp_path):
    site = tmp_path / "site.toml"
    fleet = {"pmus.concentrator": True, "pmus.quirks": ["dead-station"], "inverters.der.DER2.profile": "sunspec"}
    stated = ("--permissive", "ISLANDED", "--all-sources-listed")
    with served(fleet) as (rig, tables), socket.socket() as unused:
        code, output = akooc("init", site, *addresses(tables, (1, 0, 2, 3)), *DROOP, *stated)
        assert code == 0 and "Fill in" not in output, output
        loaded = load_site(site)
        assert (loaded.control.mode, loaded.nominal_hz) == ("shadow", 60)
        assert [(d.measurement.station, d.rating_kva, d.voltage_v) for d in loaded.ders] == [
            ("DER2", 45, 480),
            ("DER1", 45, 480),
            ("DER3", 34, 480),
            ("DER4", 34, 480),
        ]
        assert loaded.ders[0].inverter.profile.endswith("sunspec.toml")
        findings = json.loads(akooc("check", site, "--json", "--seconds", 0.5)[1])["findings"]
        assert not [f for f in findings if f["result"] == "fail" and f["check"] not in ("latency", "rate")]

        unused.bind(("127.0.0.1", 0))
        site.write_text(site.read_text().replace(DEFAULT_LISTEN, f"127.0.0.1:{unused.getsockname()[1]}"))
        unused.close()
        for mode in ("shadow", "control"):
            site.write_text(site.read_text().replace('mode = "shadow"', f'mode = "{mode}"'))
            with started("akooc", "run", site, "--log-json") as process:
                assert any(f'"name": "{mode}"' in line for line in process.stdout)
                akooc("check", site, "--seconds", 0.5)  # meanwhile, the controller goes through some cycles
                process.send_signal(signal.SIGTERM)
                assert process.wait(20) == 0
            # The second round shows that the counter does count.
            assert (rig.inverters.write_count > 0) == (mode == "control")


@pytest.mark.realtime
def test_what_no_device_can_say_is_left_blank_and_stops_the_file_from_loading(tmp_path):
    with served({"pmus.phases": 1, "inverters.der.DER4.profile": "example-percent"}) as (_, tables):
        code, output = akooc("init", tmp_path / "site.toml", *addresses(tables))
    first, *_, last = tomllib.loads((tmp_path / "site.toml").read_text())["der"]
    assert code == 0 and "frequency_pct" in output and "needs a profile of its own" in output
    assert (first["droop"], first["measurement"]["voltage"]) == ({}, ["V1"])
    assert (
        "rating_kva" not in last and "profile" not in last["inverter"] and "DER4: station 'DER4': paired by" in output
    )
    with pytest.raises(InputError, match=r"der\[DER1\].droop"):
        load_site(tmp_path / "site.toml")


def test_a_silent_device_is_named_and_no_file_is_written(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
        code, output = akooc("init", tmp_path / "site.toml", "--inverter", f"tcp://127.0.0.1:{port}")
    assert code == 3 and str(port) in output and "--offline" in output and not list(tmp_path.iterdir())


def test_flags_alone_give_a_file_that_loads_and_is_never_replaced(tmp_path):
    site = tmp_path / "north.toml"
    assert akooc("init", site, *OFFLINE, *NAMEPLATE, *DROOP, "--der", 'Süd "1"', "--unit", 7)[0] == 0
    (der,), before = load_site(site).ders, site.read_bytes()
    assert (der.name, der.inverter.unit, der.droop.frequency_pct) == ('Süd "1"', 7, 4)
    assert der.measurement.current == ("IA", "IB", "IC")
    assert akooc("init", site)[0] == 2 and site.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--frequency-droop-pct", 0.04, "--voltage-droop-pct", 5), "Check its unit"),
        (("--frequency-droop-pct", "nan"), "above 0"),
        (("--unit", 1, "--unit", 2, "--unit", 3, "--der", "a", "--der", "b"), "--der is given 2 times and --unit 3"),
        (("--unit", 300), "unit"),
        (("--pmu", "127.0.0.1"), "tcp://"),
        (("--profile", "sunspek"), "did you mean 'sunspec'"),
    ],
)
def test_a_wrong_flag_is_named_and_no_file_is_written(tmp_path, arguments, message):
    code, output = akooc("init", tmp_path / "site.toml", *OFFLINE, *NAMEPLATE, *arguments)
    assert code == 2 and message in output and not list(tmp_path.iterdir())


@given(st.text())
def test_no_text_from_a_device_can_break_the_file_or_add_a_key(text):
    der = DerDraft(text, "tcp://127.0.0.1:502", notes=dict.fromkeys(("url", "profile"), text + '\nmode = "control"'))
    pmu = PmuSettings(name=text, url="tcp://127.0.0.1:4712")
    tables = tomllib.loads(site_text(Draft(text, 50, [pmu], [der], digitals=[text], offers={text: [text]})))
    assert (tables["der"][0]["name"], tables["der"][0]["inverter"].keys()) == (text, {"url", "unit"})


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("V1LPM VALPM VBLPM VCLPM I1LPM", [("VALPM VBLPM VCLPM", "I1LPM")]),
        ("V0 V1 V2 I0 I1 I2", [("V1", "I1")]),
        ("VL1 VL2 VL3 IL1 IL2 IL3", [("VL1 VL2 VL3", "IL1 IL2 IL3")]),
        ("Vc Va Vb", [("Va Vb Vc", "")]),
        ("VBUS IA1 IB1 IC1 IA2 IB2 IC2", [("VBUS", "IA1 IB1 IC1"), ("VBUS", "IA2 IB2 IC2")]),
        ("VNORTH VSOUTH", []),
    ],
)
def test_channels_are_recognised_by_their_names(names, expected):
    channels = tuple(PhasorChannel(name, "voltage" if name[0] == "V" else "current") for name in names.split())
    assert [tuple(map(" ".join, pair)) for pair in choices(StationConfig("s", 1, 60, channels))] == expected


def test_gensets_come_from_options_and_nothing_is_stated_unasked(tmp_path):
    sets = ("--genset", "G1", "--genset", "G2", "--genset-kva", 250, "--governor", "isochronous")
    bits = ("--running-bit", "G1 ON", "--running-bit", "")
    code, output = akooc("init", path := tmp_path / "site.toml", *OFFLINE, *NAMEPLATE, *DROOP, *sets, *bits)
    site = load_site(path)
    assert code == 0 and "all_sources_listed = true" in output and not site.control.all_sources_listed
    assert [(g.name, g.governor, g.regulator, bool(g.running)) for g in site.gensets] == [
        ("G1", "isochronous", None, True),
        ("G2", "isochronous", None, False),
    ]
    assert [genset.max_load_pct for genset in site.gensets] == [80, 80]
    code, output = akooc("check", path, "--active")
    assert code == 2 and "all_sources_listed = true" in output
    for wrong in (sets[:2], sets[4:], (*sets, *bits[:2]), (*sets, "--regulator", "isochronous")):
        assert akooc("init", tmp_path / "other.toml", *OFFLINE, *NAMEPLATE, *DROOP, *wrong)[0] == 2


def test_at_a_terminal_it_asks_for_the_sources(tmp_path):
    words = [sys.executable, "-m", "edge", "init", tmp_path / "site.toml", *OFFLINE, *NAMEPLATE, *DROOP]
    ours, theirs = pty.openpty()
    with open(ours, "wb", buffering=0) as keyboard, open(theirs, "r+b", buffering=0) as terminal:
        keyboard.write(b"G1\n250\nisoch\n\n\n" + b"G1\n250\nisochronous\ndroop\nG1 ON\n" + b"\ny\n")
        subprocess.run(list(map(str, words)), stdin=terminal, stdout=terminal, check=True, timeout=60)
    site = load_site(tmp_path / "site.toml")
    assert site.control.all_sources_listed
    assert [(g.governor, g.running.digital.channel) for g in site.gensets] == [("isochronous", "G1 ON")]
