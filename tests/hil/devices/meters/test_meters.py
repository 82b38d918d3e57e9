"""From the plant, through the emulated devices and the driver, to the controller's inputs."""

import csv
import math
import random
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.tables import parse_settings
from edge.commands.replay import command as replay
from edge.cycle.scheduler import Scheduler
from hil.campaign.mixes import Mixes, draw_mixes
from hil.plant.generate import generate
from hil.plant.generate_meters import metered
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import load_scenario, scenario_from, vary
from tests.edge.recording.recordings import read

CAMP = str(Path(__file__).with_name("camp.toml"))
STEP = {"kind": "load-step", "target": "mill", "start_s": 1.0, "p_kw": 60, "q_kvar": 0}
QUIET = {"noise": 0, "frequency_noise_hz": 0}


def scenario(meters, *faults, plant="mill", folder=Path(), **keys):
    tables = {"format": 1, "plant": plant, "fidelity": "phasor", "duration_s": 4, "meters": meters, "fault": [*faults]}
    return scenario_from(tables | keys, folder / "test.toml")


def watch(loaded, until_s, mode="shadow"):
    """Each cycle's inputs, with the site and the rig."""
    (rig, _, site), cycles = prepare(vary(loaded, {"site.control.mode": mode}), None, None, 0), []
    scheduler = Scheduler(
        site, rig.pmus.lockstep_sources(site), rig.inverters.lockstep_inverters(site), [cycles.append]
    )
    while (now := max(0.0, min(rig.next_at, scheduler.wake_at))) < until_s:
        rig.advance(now)
        scheduler.poll(now)
    return [cycle.inputs for cycle in cycles], site, rig


@pytest.mark.parametrize("by", ["inverter", *builtin_files("meters")])
def test_each_device_gives_the_plants_values(by):
    of_genset = by != "inverter" and builtin_files("meters")[by].parent.name == "gensets"
    seen, site, rig = watch(
        scenario({"by": "inverter", "gensets": by} | QUIET if of_genset else {"by": by} | QUIET), 0.7
    )
    trace, sample = rig.plant.take_trace(), seen[-1].meters[0] if of_genset else seen[-1].samples[1]
    p_kw, q_kvar = (
        trace.plant[f"G.{key}"][-1] if of_genset else getattr(trace, key)[-1, 1] for key in ("p_kw", "q_kvar")
    )
    measured = sample.power_va.real / 1000, sample.power_va.imag / 1000
    expected = (p_kw, math.nan if by == "comap-template" else q_kvar)
    assert measured == pytest.approx(expected, abs=0.5 if of_genset else 0.02, nan_ok=True)
    voltage_pu = rig.plant.load_voltage_pu[0] if of_genset else trace.voltage_pu[-1, 1]
    assert sample.voltage_v == pytest.approx(400 / math.sqrt(3) * voltage_pu, abs=0.6)
    assert sample.frequency_hz == pytest.approx(trace.frequency_hz[-1, 1], abs=sample.resolution.step_hz / 2 + 0.001)
    assert (sample.time_s, sample.synchronised, site.pmus) == (sample.arrived_at, False, ())
    assert seen[-1].signals == (True, True)  # the set runs, and the site is islanded


@pytest.mark.parametrize(
    ("by", "refresh_s", "period_s"), [("janitza-umg", 0.2, 0.06), ("abb-b23", 1, 0.33), ("inverter", 1, 0.33)]
)
def test_values_repeat_between_refreshes_and_are_read_just_before_each_cycle(by, refresh_s, period_s):
    seen, _, _ = watch(scenario({"by": by, "refresh_s": refresh_s, "noise": 0.01}), 1 + 3 * refresh_s)
    assert np.diff([inputs.now for inputs in seen]) == pytest.approx(period_s)
    seen = [inputs for inputs in seen if inputs.now > 1]
    assert max(inputs.now - sample.arrived_at for inputs in seen for sample in inputs.samples) < 0.011
    changes = [sum(a.samples[i].voltage_v != b.samples[i].voltage_v for a, b in pairwise(seen)) for i in (0, 1)]
    assert set(changes) <= {2, 3} and seen[0].samples[0].resolution.refresh_s == refresh_s


def test_values_are_means_and_the_devices_refresh_out_of_step():
    seen, _, _ = watch(scenario({"by": "janitza-umg", "refresh_s": 0.6, "window_s": 0.6} | QUIET, STEP), 2.6)
    shares = []
    for der in (0, 1):
        p_kw = np.array([inputs.samples[der].power_va.real / 1000 for inputs in seen[2:]])
        moved = (p_kw - p_kw[0]) / (p_kw[-1] - p_kw[0])
        shares.append(moved[moved > 0.02][0])
    assert min(shares) < 0.9 and abs(shares[0] - shares[1]) > 0.05


@pytest.mark.parametrize("by", ["inverter", "abb-b23"])
def test_each_fault_does_what_it_says(by):
    def last(*faults):
        hits = [{"target": "B0", "start_s": 0.5} | fault for fault in faults]
        seen, _, _ = watch(scenario({"by": by, "refresh_s": 0.2} | QUIET, STEP, *hits), 2.0)
        return seen[2].samples[0], seen[-1].samples[0], seen[-1]

    before, true, _ = last()
    assert true.power_va.real > before.power_va.real + 20e3
    for kind in ("meter-frozen", "meter-late"):
        _, sample, inputs = last({"kind": kind})
        assert sample.power_va == pytest.approx(before.power_va, rel=0.01) and inputs.now - sample.arrived_at < 0.02
    sample = last({"kind": "meter-wrong-sign"}, {"kind": "meter-wrong-scale", "gain": 0.5})[1]
    assert sample.power_va == pytest.approx(-0.5 * true.power_va, rel=1e-3)
    sample = last({"kind": "meter-no-value", "channel": "frequency"})[1]
    assert math.isnan(sample.frequency_hz) and sample.power_va == true.power_va


def test_a_silent_meter_ages_and_says_why():
    silent = {"kind": "meter-silent", "start_s": 0.5}
    inputs = watch(scenario({"by": "janitza-umg", "der": {"mill": {}}}, silent), 1.5)[0][-1]
    assert (
        inputs.samples[0].arrived_at < 0.5 and "no reply" in inputs.pmu_problems[0] and "no reply" in inputs.meters[0]
    )


@pytest.mark.parametrize("profile", ["deif-agc-150", "deep-sea-gencomm", "comap-template"])
def test_a_sets_controller_shows_it_stop(profile):
    seen, site, _ = watch(scenario({"gensets": profile}, {"kind": "diesel-trip", "start_s": 0.5}), 1.9)
    assert site.gensets[0].running.modbus and len(site.pmus) == 2
    assert (seen[5].signals[0], seen[-1].signals[0], seen[-1].meters[0].power_va.real) == (True, False, 0)


def test_a_site_mixes_instruments_and_shares_a_pmus_frequency():
    by = {"BESS1": {"by": "PMU"}, "BESS2": {"by": "carlo-gavazzi-em340"}, "village": {}}
    meters = {"by": "inverter", "frequency": "BESS1", "gensets": "deif-agc-150", "der": by}
    seen, site, _ = watch(scenario(meters, plant=CAMP), 0.6)
    assert (site.frequency_meters, site.control.period_s) == ((None, 3, 3), 0.06)
    assert [sample.synchronised for sample in (*seen[-1].samples, *seen[-1].meters)] == [1, 0, 0, 0, 0, 0, 1]
    assert seen[-1].samples[0].power_va == pytest.approx(seen[-1].samples[1].power_va, rel=0.01)


def test_without_pmus_the_breakers_are_read_over_modbus():
    opens = {"kind": "line-open", "target": "CB_F1", "start_s": 0.5}
    seen, _, _ = watch(vary(scenario({}, opens, plant=CAMP), parse_settings(["meters.by=janitza-umg"])), 1.0)
    assert (seen[5].signals, seen[-1].signals) == ((True, True, False, True), (False, True, False, True))


@pytest.mark.parametrize("baud", [9600, 38400])
def test_meters_on_the_inverters_line_delay_no_setpoint(baud):
    line = {"transport": "rtu", "baud": baud}
    rig, _, site = prepare(scenario({"by": "janitza-umg"} | line, inverters=line), None, None, 0)
    devices, period_s, delays_s, ages_s = rig.inverters.lockstep_inverters(site), site.control.period_s, [], []
    rig.inverters.setpoint_written = lambda at, der, _: at > 20 * period_s and delays_s.append((der, at % period_s))
    for now in np.arange(50) * period_s:
        while rig.next_at < now:
            rig.advance(rig.next_at)
        rig.advance(now)
        if now > 20 * period_s:
            ages_s += [
                now - each.readings.at - each.readings.resolution.refresh_s for each in devices.meter_status(now)
            ]
        devices.offer([inverter.fallback for inverter in site.inverters()], now)
    setpoint_s = 27 * 10 / baud + 2 * max(35 / baud, 0.00175) + 0.005
    assert Counter(der for der, _ in delays_s) == {0: 29, 1: 29}
    assert max(delay_s for _, delay_s in delays_s) < 2 * setpoint_s and max(ages_s) < site.safety.stale_s


def test_a_lockstep_run_is_recorded_and_replays_with_its_gensets(tmp_path, capsys):
    meters, site = {"by": "inverter", "refresh_s": 1, "gensets": "comap-template"}, {"recorder": {"directory": "kept"}}
    isochronous = {"diesel.DG1.droop_pct": 0}
    assert not run_scenario(scenario(meters, plant=CAMP, folder=tmp_path, site=site, plant_set=isochronous)).error
    assert len(read(tmp_path / "kept")[0]) > 10
    replay([tmp_path / "kept"], csv=tmp_path / "out.csv")
    assert "differ" not in capsys.readouterr().out
    row = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))[2]
    assert (row["genset.DG1.running"], row["genset.DG2.running"], row["meter.DG1.q_kvar"]) == ("1", "0", "")
    assert float(row["meter.DG1.p_kw"]) == pytest.approx(180, abs=1)
    (tmp_path / "file").touch()
    assert "cannot write" in run_scenario(scenario({}, folder=tmp_path, site={"recorder": {"directory": "file"}})).error


def test_mixes_draw_only_faults_that_the_instruments_can_have():
    def drawn(meters):
        mixes = draw_mixes(Mixes(mixes=1), scenario(meters), range(60))
        return {(f["kind"].partition("-")[0], f.get("target")) for mix in mixes for f in mix}, {
            f["kind"] for mix in mixes for f in mix
        }

    assert not any(kind.startswith("meter") for kind in drawn({})[1])
    own = drawn({"by": "inverter"})[1]
    assert "meter-frozen" in own and not any(kind.startswith(("pmu", "link", "meter-silent")) for kind in own)
    hit = drawn({"der": {"B0": {"by": "abb-b23"}}})[0]
    assert {("meter", "B0"), ("pmu", "B1")} <= hit and not {("meter", "B1"), ("pmu", "B0")} & hit


def test_generated_instruments_make_sites_that_load():
    plant, kinds = generate(1, 3, equipment=True), set()
    for seed in range(25):
        meters = metered(random.Random(seed), plant | {"diesel": []})
        names = {f"DER{k}" for k in (1, 2, 3)}
        assert meters["der"].keys() == names
        site = prepare(vary(load_scenario("four-bus-steady"), {"meters": meters}), None, None, 0)[2]
        kinds |= {"pmu" if each.pmu else "meter" if each.meter else "own" for each in site.points[:3]}
    assert kinds == {"pmu", "meter", "own"}


@pytest.mark.parametrize(
    ("meters", "faults", "message"),
    [
        ({"by": "janitza"}, [], "janitza-umg"),
        ({"by": "deif-agc-150"}, [], "B0 cannot be measured by deif-agc-150"),
        ({"der": {"B2": {}}}, [], "meters.der.B2: the plant has no such"),
        ({"by": "inverter", "frequency": "B0"}, [], "B0 has no PMU or meter"),
        ({"by": "inverter"}, [{"kind": "pmu-frozen", "target": "B0", "start_s": 1}], "B0 has no PMU"),
        ({}, [{"kind": "meter-frozen", "start_s": 1}], "this plant has no Modbus measurement"),
    ],
)
def test_a_mistake_is_named(meters, faults, message):
    with pytest.raises(InputError, match=message):
        prepare(scenario(meters, *faults), None, None, 0)


@pytest.mark.realtime
def test_akooc_run_reads_meters_and_bits_over_sockets_and_a_line(tmp_path):
    meters = {"by": "sunspec-meter", "refresh_s": 0.2, "gensets": "deif-agc-150", "der": {"G": {"transport": "rtu"}}}
    loaded = scenario(meters, folder=tmp_path, duration_s=1.5, site={"recorder": {}, "control": {"mode": "shadow"}})
    run_scenario(loaded, clock="realtime")
    whole = [row for row in read(tmp_path / "recordings")[0] if row.signals == (True, True) and row.meters[0].sample]
    samples = [der.sample for der in whole[-1].ders] + [whole[-1].meters[0].sample]
    assert sum(3 * each.voltage_v.real * each.current_a.real for each in samples) == pytest.approx(170e3, rel=0.05)
