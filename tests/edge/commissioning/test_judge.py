"""Mistakes that the bench's balanced plant cannot show, in frames that are made up here."""

import cmath
import math

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import LinkError
from edge.commissioning.check import Check
from edge.commissioning.listen import Heard
from edge.commissioning.survey import Polled, Survey
from edge.site.file import Control, load_site
from firmware_bridge.c37118.frames import Configuration, DataFrame, PhasorChannel, StationConfig, StationData
from firmware_bridge.modbus.inverters import Capability, Readings, Setpoint
from firmware_bridge.modbus.probe import Probe

ABC = [cmath.rect(1, math.radians(angle)) for angle in (0, -120, 120)]
NAMES = [
    PhasorChannel(f"{kind[0].upper().replace('C', 'I')}{p}", kind) for kind in ("voltage", "current") for p in "ABC"
]


def findings(
    *, volts=(1, 1, 1), amps=(1, 1, 1), kw=50, hz=50, own=True, numbers=range(50), nominal_hz=50, late_s=0.03, **probe
):
    """Of the example site's first DER, which is 100 kVA at 400 V and 50 Hz, at unity power factor."""
    site = load_site(builtin_files("sites")["example"])
    site = site.model_copy(update={"control": Control(mode=probe.pop("mode", "shadow"))})
    inverter = site.ders[0].inverter.model_copy(update={"profile": probe.pop("profile", "akooc")})
    site = site.model_copy(update={"ders": (site.ders[0].model_copy(update={"inverter": inverter}), *site.ders[1:])})
    driven = {key: probe.pop(key, None) for key in ("unreached", "dropped")}
    configuration = Configuration(1, 10**6, 50, (StationConfig("north", 1, nominal_hz, tuple(NAMES)),))
    sizes = [230.94 * k for k in volts] + [1000 * kw / 3 / 230.94 * k for k in amps]
    data = StationData(0, hz, tuple(size * phase for size, phase in zip(sizes, ABC * 2, strict=True)))
    frames = [DataFrame(configuration, 1000, n / 50, (data,)) for n in numbers]
    streams = [Heard(site.pmus[0], frames, [1000 + n / 50 + late_s for n in numbers]), Heard(site.pmus[1])]
    readings = Readings(0, 1000 * kw, 0, hz, 400, True) if own else Readings(0, *[math.nan] * 4, True)
    unknown = dict.fromkeys(("manufacturer", "model", "serial", "rating_va", "nominal_v", "nominal_hz", "setpoint"))
    usual = {"round_trip_s": 0.002, "timeout_s": 0.05, "pace_s": 0.06, "reversion_s": 1.0, "lacks": (), "models": ()}
    found = Probe(profile="akooc", readings=readings, **unknown | usual | probe)
    inverters = [Polled(found, False, **driven), Polled(LinkError("silent"), False)]
    judged = Check(site, Survey(streams, inverters, [], [])).findings()
    devices = (next(iter(judged)), "stream north", "inverter BESS1", "measurement BESS1")
    return {f"{d.split()[0]} {f.check}": f"{f.result}: {f.detail}: {f.fix}" for d in devices for f in judged[d]}


@pytest.mark.parametrize(
    ("site", "check", "words"),
    [
        ({}, "measurement power", "pass: the PMU has 50.0 kW"),
        ({"amps": (1.3, 1, 0.7)}, "measurement phase order", "pass"),
        ({"amps": (1, -1, 1)}, "measurement phase order", "fail: IB is inverted"),
        ({"amps": (1, 1, 0)}, "measurement phase order", "fail: IC is all but dead"),
        ({"volts": (0, 1, 1)}, "measurement phase order", "fail: VA is all but dead"),
        ({"volts": (1.414,) * 3}, "measurement scaling", "peak values"),
        ({"amps": (0, 0, 0)}, "measurement power", "CTs that are shorted"),
        ({"amps": (math.nan,) * 3}, "measurement channels", "fail: the PMU marks a current as absent"),
        ({"nominal_hz": 60}, "measurement channels", "fail: the PMU is set for 60 Hz"),
        ({"kw": 2, "amps": (-1,) * 3}, "measurement polarity", "warn: there is too little load"),
        ({"own": False}, "measurement polarity", "skip"),
        ({"own": False, "amps": (-1,) * 3}, "measurement polarity", "warn: the DER seems to absorb 50.0 kW"),
        ({"numbers": [n for n in range(50) if n % 5 != 2]}, "stream rate", "fail: 50 frames/s, of which 20% were lost"),
        ({"late_s": 0.045}, "stream latency", "pass: 45 ms"),
        ({"late_s": -86_400}, "stream latency", "warn: unknown, as this machine's clock"),
        ({"round_trip_s": 0.12}, "inverter latency", "timeout_s = 0.24"),
        ({"reversion_s": math.inf}, "inverter control", "warn: the last setpoint of a dead controller would stay"),
        ({"volts": (0.001,) * 3}, "measurement channels", "this looks like kilovolts"),
        ({"setpoint": Setpoint(50, 0)}, "inverter droop", "fail: its setpoint reads back as p_kw = 0.05"),
        ({"hz": 49.5}, "inverter droop", "pass"),  # 2 % of 50 Hz at rated power, and it gives half of that
        ({"hz": 49.8}, "inverter droop", "set fallback_p_kw = 30.0"),
        ({"hz": 49.8}, "inverter droop", "warn: its readings imply p_kw = 30.0 ± 7.0"),
        ({"hz": 49.8, "mode": "control"}, "inverter droop", "fail: its readings imply p_kw = 30.0"),
        ({"hz": 49.6, "mode": "control"}, "inverter droop", "warn: its readings imply p_kw = 10.0"),
        ({"hz": 49.5, "switched_on": ("WSetEna",)}, "inverter droop", "write 0 to WSetEna"),
        ({"hz": 59.9}, "site nominal_hz", "fail: the file has 50 Hz, and the devices read 59.9 Hz"),
        ({"hz": 59.9}, "inverter droop", "skip: put nominal_hz right first"),
        ({"hz": 59.9}, "measurement frequency", "fail: 59.900 Hz, but nominal_hz is 50"),
        ({"hz": 48.0}, "inverter droop", "setpoints: no setpoint within its 100 kVA explains that"),
        ({"forming": False}, "inverter control", "fail: it says that it is grid following"),
        ({"latches": True}, "inverter control", "warn: it latches a fault"),
        ({"switched_on": ("PFWInjEna",)}, "inverter control", "warn: PFWInjEna is on"),
        ({"capability": Capability(charge_w=20e3)}, "inverter limits", "set p_min_kw = -20"),
        ({"capability": Capability(apparent_va=100e3)}, "inverter limits", "pass"),
        (
            {"capability": Capability(math.nan, problem="set invert")},
            "inverter limits",
            "warn: a figure cannot be used: set",
        ),
        ({"profile": "sinexcel-pws2"}, "inverter control", "fail: it is only read, until its maker has answered: Do"),
        ({"ramps_pct_per_s": {"WRmp": 10}}, "inverter setpoints", "warn: it limits their ramps: WRmp is 10 %"),
        ({"steps": (10e3, 0)}, "inverter setpoints", "warn: they move in steps of 10 kW"),
        ({"unreached": "no reply"}, "inverter reachability", "fail: it answers a patient reader, but not"),
        ({"dropped": "no reply"}, "inverter latency", "driver lost it"),
        ({"kw": 0}, "inverter droop", "skip: no frequency droop shows"),
        ({"rating_va": 100.0}, "inverter droop", "skip: put the nameplate right first"),
        ({"nominal_v": 480.0}, "measurement scaling", "skip: put the nameplate right first"),
    ],
)
def test_what_is_found(site, check, words):
    assert words in findings(**site)[check]
