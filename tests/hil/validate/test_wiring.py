"""The bench's devices are wired as the site file says."""

import pytest

from hil.run.runner import prepare, run_scenario
from hil.scenario.file import scenario_from
from hil.validate.derive import derive
from hil.validate.scales import scales_of
from hil.validate.subject import read_subject

ONE_PMU = {"der.B.measurement.station": "hall"}
TWO_STREAMS = {
    "pmu": [{"name": "pdc", "url": "udp://192.0.2.1"}, {"name": "own", "url": "serial:///dev/ttyS0?baud=38400"}],
    "der.B.measurement.pmu": "own",
}


def on_the_bench(paths):
    rig, _, site = prepare(read_subject(*paths).base, None, None, 0)
    return rig, site


@pytest.mark.parametrize(
    ("site", "kind", "lost"),
    [
        (ONE_PMU, "pmu-dropout", {"A", "B"}),
        ({}, "pmu-dropout", {"B"}),
        ({}, "link-disconnect", {"A", "B"}),
        (TWO_STREAMS, "link-disconnect", {"B"}),
    ],
)
def test_a_fault_reaches_all_that_share_the_pmu_or_the_stream(files, site, kind, lost):
    base = read_subject(*files(site=site)).base
    fault = {"kind": kind, "target": "B", "start_s": 1.5}
    outcome = run_scenario(scenario_from(base.tables | {"duration_s": 2.5, "fault": [fault]}, base.path))
    assert any(change.name == "control" and change.time_s < 1.5 for change in outcome.changes)
    assert {change.der for change in outcome.changes if change.name.startswith("pmu-")} == lost


def test_a_shared_voltage_channel_is_shared_on_the_bench_and_the_currents_are_not(files):
    paths = files(site=ONE_PMU | {"der.B.measurement.voltage": ["VA", "VC", "VB"]})
    rig, site = on_the_bench(paths)
    a, b = (der.measurement for der in site.ders)
    (station,) = rig.pmus.streams[0].framer.codec.configuration.stations
    assert (a.voltage, b.voltage) == (("VA", "VB", "VC"), ("VA", "VC", "VB")) and not {*a.current} & {*b.current}
    assert {*a.voltage, *a.current, *b.current} <= {channel.name for channel in station.phasors}
    assert "B has the voltage channel of A" in read_subject(*paths).assumed[0]


def test_the_links_are_the_site_files_though_the_plant_file_has_quicker_ones(files):
    line = {f"der.{name}.inverter.url": "serial:///dev/ttyS1?baud=9600" for name in "AB"}
    rig, site = on_the_bench(files({"inverters.transport": "tcp", "pmus.concentrator": True}, TWO_STREAMS | line))
    assert [(each.device.transport, each.device.baud) for each in rig.pmus.streams][1] == ("serial", 38400)
    assert site.pmus[0].url.startswith("udp:")
    (url,) = {der.inverter.url for der in site.ders}
    assert url.endswith("?baud=9600")


def test_a_shared_stream_waits_for_its_slowest_pmu(files):
    rig, _ = on_the_bench(files({"pmus.der.B.latency_s": 0.2}))
    assert [stream.device.latency_s for stream in rig.pmus.streams] == [0.2]


def test_a_bit_is_read_from_the_device_that_the_site_file_names_and_from_no_other(files):
    plant = {"pmus.also": ["saw <b>"], "pmus.der": {"saw <b>": {"noise": 0}}}
    _, site = on_the_bench(files(plant, TWO_STREAMS | {"permissive": {"digital": {"pmu": "own", "channel": "52A"}}}))
    assert site.permissive.digital.pmu == site.ders[1].measurement.pmu and len(site.pmus) == 2
    paths = files(site={"permissive": {"modbus": {"url": "tcp://192.0.2.2", "address": 7, "bit": 0}}})
    _, site = on_the_bench(paths)
    assert site.permissive.modbus.url == site.ders[0].inverter.url and not read_subject(*paths).stand_ins


def test_faults_strike_the_pmu_with_the_most_behind_it(files):
    droop = {"frequency_pct": 2, "voltage_pct": 5}
    ratings = {"A": 150, "B": 100, "C": 100}
    plant = {"inverter": [{"name": n, "bus": "hall", "rating_kva": kva, "droop": droop} for n, kva in ratings.items()]}
    subject = read_subject(files(plant | {f"pmus.der.{name}.station": "shared" for name in "BC"})[0], None)
    tests = {test.name: test for test in derive(subject, scales_of(subject))}
    struck = [tests[kind].tables["fault"][-1]["target"] for kind in ("pmu-dropout", "link-delay", "inverter-silent")]
    assert struck == ["B", "B", "A"]
