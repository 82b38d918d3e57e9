"""Sites that are measured over Modbus."""

import tomllib
from pathlib import Path

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.tables import with_settings
from akooc._files.toml import validate
from edge.site.file import Site, site_from

EXAMPLE = tomllib.loads(builtin_files("sites")["metered"].read_text())
PMUS = {"pmu": [{"name": "P", "url": "tcp://127.0.0.1:4712"}]}
VOLTS = {"pmu": "P", "voltage": ["V1"]}
OWN = {"der.BESS1.measurement": False, "der.BESS2.frequency": False}


def site(settings=()):
    slow = {f"der.{name}.inverter.refresh_s": 1 for name in ("BESS1", "BESS2")}
    return site_from(with_settings(EXAMPLE, slow | dict(settings)), Path("site.toml"))


def on_a_line(baud):
    url = f"serial:///dev/absent?baud={baud}"
    return {"meter.M1.url": url, "meter.M1.unit": 2, "der.BESS1.inverter.url": url}


@pytest.mark.parametrize(
    ("settings", "period_s"),
    [
        ({}, 0.06),
        ({"meter.M1.refresh_s": 0.6}, 0.2),
        ({"meter.M1.profile": "eastron-sdm630", "meter.G1.refresh_s": 0.1}, 0.33),
        (OWN, 0.33),
        (OWN | {"der.BESS1.inverter.refresh_s": 0.3}, 0.1),
        (OWN | {"der.BESS2.inverter.reversion_s": 0.45}, 0.15),
        (OWN | {"control.period_s": 0.06}, 0.06),
        (OWN | PMUS | {"der.BESS2.frequency": VOLTS}, 0.06),
        # At 9600 baud a setpoint takes 40 ms and the meter's read 122 ms: (2 × 40 + 122) / 0.9 is 225 ms.
        (on_a_line(9600), 0.23),
        (on_a_line(115200), 0.06),
    ],
)
def test_the_period_follows_the_devices_and_the_lines(settings, period_s):
    assert site(settings).control.period_s == pytest.approx(period_s, abs=0.011 * ("meter.M1.url" in settings))


def test_each_source_of_frequency_is_one_meter_before_the_tie():
    tie = {"name": "grid", "voltage_v": 400, "near": VOLTS, "far": VOLTS | {"voltage": ["V2"]}}
    shared = site(PMUS | {"tie": tie, "der.BESS1.frequency": {"meter": "M1"}, "der.BESS1.voltage_v": 690})
    assert [meter.name for meter in shared.meters] == ["DG1", "M1 (frequency)", "grid (near)", "grid (far)"]
    assert (shared.frequency_meters, shared.meters[1].voltage_v, site().frequency_meters) == ((1, 1), 690, (None, 1))
    apart = site(PMUS | {"der.BESS1.frequency": VOLTS | {"voltage_v": 11000}})
    assert (apart.frequency_meters, [meter.voltage_v for meter in apart.meters]) == ((1, 2), [400, 11000, 400])


def test_a_gensets_controller_gives_its_running_bit_unless_the_site_has_one():
    bit = site().gensets[0].running.modbus
    assert (bit.url, bit.table, bit.address) == ("tcp://127.0.0.1:5023", "discrete", 0)
    own = {"modbus": {"url": "tcp://127.0.0.1", "table": "coil", "address": 4}}
    assert site({"genset.DG1.running": own}).gensets[0].running.modbus.address == 4
    assert site({"meter.G1.profile": "abb-b23"}).gensets[0].running is None


def test_an_inverter_without_a_frequency_reading_needs_another_source(tmp_path):
    text = builtin_files("profiles")["akooc"].read_text().replace("frequency = { address = 117", "#")
    (tmp_path / "mine.toml").write_text(text)
    mine = {"der.BESS2.inverter.profile": str(tmp_path / "mine.toml")}
    assert site(mine).ders[1].measurement.own
    with pytest.raises(InputError, match=r"der\[BESS2\].measurement: missing, and its profile reads no frequency"):
        site(mine | OWN)


def test_a_loaded_site_is_whole_without_its_profiles():
    loaded = site(OWN)
    assert validate(Site, loaded.model_dump(mode="json", by_alias=True, exclude_none=True), "header") == loaded


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"der.BESS1.measurement.meter": "M2"}, r"der\[BESS1\].measurement.meter: no \[\[meter\]\] is named 'M2'"),
        ({"der.BESS1.measurement.reverse_current": True}, r"corrections go in its \[\[meter\]\]"),
        ({"der.BESS1.measurement": {"voltage": ["V"]}}, "pmu: missing"),
        ({"der.BESS2.measurement": {"meter": "M1"}}, "already gives the power of another"),
        ({"der.BESS2.frequency": {"meter": "G1"}}, "is a genset's controller"),
        ({"der.BESS2.frequency": {}}, "frequency.meter: missing"),
        ({"genset.DG1.measurement": {}}, "DG1: meter: missing"),
        ({"meter.M1.profile": "janitza"}, r"meter\[M1\].profile: .*janitza-umg"),
        ({"meter.G1.name": "M1"}, "'M1' is used 2 times"),
        ({"permissive": {"digital": {"channel": "ISLANDED"}}}, r"no \[\[pmu\]\] to send 'ISLANDED'"),
        ({"permissive.modbus.bit": 3}, "is one bit"),
        ({"control.law": "koopman-ensemble"}, "needs the angle of every DER, and BESS1 has no PMU"),
        ({"der.BESS2.droop": {"angle_rad": 1, "angle_tau_s": 4, "voltage_pct": 5}}, "this DER needs a PMU"),
        ({"tie": {"name": "T", "voltage_v": 400, "near": {"meter": "M1"}, "far": VOLTS}}, "must each name a PMU"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        site(settings)
