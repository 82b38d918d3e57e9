"""The tests that follow from a plant, each as a scenario's tables."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from akooc._files.tables import Tables
from edge.status.advice import ADVICE, Trouble
from firmware_bridge.modbus.profile import load_profile
from hil.campaign.retarget import parts_without
from hil.devices.inverters.settings import InverterModel
from hil.devices.meters.settings import INVERTER
from hil.faults import KINDS
from hil.faults.base import ALL
from hil.metrics.figures import WINDOW_S
from hil.plant.elements import Inverter
from hil.report.procedure import happening
from hil.scenario.equipment import fault_targets
from hil.validate.scales import RESUME_S, Scales, held_axes
from hil.validate.subject import Subject, frequency_place

QUIET_S = 10.0  # before the first load step, as a controller that has been running would have had
LEAD_S = 3.0  # of control before any other event
RATED_PU = 1.02  # a source at its limit may hover above it
BRIEF_PU = 1.10  # what sources commonly carry for the minutes that an operator needs after a loss
LOAD_PU, BRIEF_LOAD_PU = (0.90, 1.10), (0.88, 1.10)  # EN 50160, and the continuous range of IEEE 1547
SHORT_CIRCUIT_S = 0.1
GRID_OFFSET_HZ = 0.03

NORMAL, PLANT, DEVICES = "Normal running", "Events in the plant", "Faults of devices, links and the controller"
LOAD_STEP = "load-step"

# The settings of each test of a kind, by what its name adds. Any other kind has one test, with its defaults.
_VARIANTS: dict[str, dict[str, Tables]] = {
    "controller-restart": {"": {"duration_s": 1.0}},
    "inverter-reboot": {"": {"duration_s": 2.0}},
    "meter-wrong-scale": {"": {}, "-voltage": {"channel": "voltage", "gain": 0.9}},
    "battery-figures": {"": {}, "-no-value": {"reads": "no-value"}},
}
_EVERYWHERE = (
    *("pmu-dropout", "pmu-sync-lost", "link-delay", "link-disconnect"),
    *("meter-silent", "meter-frozen", "meter-late", "inverter-silent"),
)
_SILENCING = ("inverter-silent", "inverter-exception", "inverter-reset", "inverter-reboot", "controller-stall")
_OF_POWER = ("meter-wrong-sign", "meter-wrong-scale")  # which only a source's meter gives
_WARNINGS = {  # that the operator must get
    "meter-silent": "meter-unusable",
    "meter-no-value": "meter-unusable",
    "battery-figures-no-value": "limits-missing",
}
_ALARMS = [name for name, advice in ADVICE.items() if advice.level != "normal" and not isinstance(name, Trouble)]


@dataclass(frozen=True, slots=True)
class Test:
    __test__ = False  # for pytest

    name: str
    title: str
    group: str
    tables: Tables | str  # over the subject's own, or why the test does not apply


def derive(subject: Subject, scales: Scales) -> list[Test]:
    bench, tests, taken = _Bench(subject, scales), [], set[str]()
    parts = bench.normal, bench.loads, bench.sources, bench.switching, bench.letting_go, bench.devices
    for test in (test for part in parts for test in part()):
        name = stem = re.sub(r"[^a-z0-9]+", "-", test.name.lower()).strip("-")[:80]
        while name in taken:
            name = f"{stem}-{len(taken)}"
        taken.add(name)
        tests.append(replace(test, name=name))
    return tests


class _Bench:
    def __init__(self, subject: Subject, scales: Scales) -> None:
        self._spec, self._scales = subject.spec, scales
        self._subject, self._instruments = subject, subject.base.instruments
        self._site = subject.site
        self._start_s = subject.site.control.start_after_s
        self._at_s = round(self._start_s + LEAD_S + 2 * scales.loop_s, 1)

    def normal(self) -> Iterator[Test]:
        scales, spec = self._scales, self._spec
        true = {"islands-split": len(parts_without(spec, ())) > 1, "der-tripped": not all(d.running for d in spec.ders)}
        false_alarms = [name for name in _ALARMS if not true.get(name)]
        calm: list[Tables] = [{"event": false_alarms, "absent": True, "after_s": self._at_s}]
        tables: Tables = self._run([], self._start_s + QUIET_S, strong=True) | {"event_s": self._at_s}
        yield Test("steady", "The plant's own load", NORMAL, tables | {"expect": tables["expect"] + calm})
        if scales.load is None:
            yield Test(LOAD_STEP, "A load step", NORMAL, "the plant has no load")
            return
        first_s = self._start_s + QUIET_S
        last_s = first_s + 2 * (pause_s := round(scales.settle_s / 2, 1))
        faults = [self._step(first_s, 0.5) | {"duration_s": pause_s}, self._step(last_s, 1)]
        tables = self._run(faults, last_s, strong=True) | {"event_s": last_s}
        title = f"A step of {scales.step_kva.real:+.3g} kW at {scales.load.name}"
        yield Test(LOAD_STEP, title, NORMAL, tables | {"expect": tables["expect"] + calm})

    def loads(self) -> Iterator[Test]:
        load, at_s, hold_s = self._scales.load, self._at_s, self._scales.hold_s
        if load is None:
            yield Test("largest-load", "The largest load goes off and on", PLANT, "the plant has no load")
        else:
            off = _fault("load-step", load.name, at_s, pct=-100)
            what = f"The largest load, {load.name} ({load.p_kw:g} kW),"
            yield Test(
                "largest-load-off", f"{what} goes off", PLANT, self._run([off], at_s, restored=False, strong=True)
            )
            tables = self._run([off | {"duration_s": hold_s}], at_s + hold_s, strong=True) | {"event_s": at_s + hold_s}
            yield Test("largest-load-on", f"{what} comes on", PLANT, tables)
        for motor in (each for each in self._spec.loads if each.motor):
            assert motor.motor
            tables = self._run([_fault("motor-start", motor.name, at_s)], at_s + motor.motor.run_up_s, strong=True)
            yield Test(f"start-of-{motor.name}", f"The motor {motor.name} starts", PLANT, tables)
        if not self._spec.names("motor"):
            yield Test("motor-start", "A motor starts", PLANT, "no load has a motor table")
        bus = load.bus if load else self._spec.ders[0].bus
        tables = self._run([_fault("short-circuit", bus, at_s, duration_s=SHORT_CIRCUIT_S)], at_s + SHORT_CIRCUIT_S)
        yield Test("short-circuit", f"A short circuit at {bus} is cleared in {SHORT_CIRCUIT_S:g} s", PLANT, tables)

    def sources(self) -> Iterator[Test]:
        spec, at_s = self._spec, self._at_s
        for kind, sources in (("der-trip", spec.ders), ("diesel-trip", spec.diesels), ("pv-trip", spec.pvs)):
            for source in (source for source in sources if source.running):
                name, title = f"loss-of-{source.name}", f"{source.name} trips"
                island = next(part for part in parts_without(spec, ()) if source.bus in part)
                if not any(other.bus in island and other is not source for other in spec.holding):
                    yield Test(name, title, PLANT, "it is the only source that can hold up its island")
                    continue
                tables = self._run(
                    [_fault(kind, source.name, at_s)], at_s, restored=False, strong=True, lost=source.name
                )
                yield Test(name, title, PLANT, tables)
        starts = [("der-start", der.name, 0.0) for der in spec.ders if not der.running]
        starts += [("diesel-start", d.name, d.start_delay_s + d.ramp_s) for d in spec.diesels if not d.running]
        for pv in (pv for pv in spec.pvs if not pv.running):
            starts.append(("pv-start", pv.name, ride.reconnect_s + ride.ramp_s if (ride := pv.ride_through) else 0.0))
        for kind, name, takes_s in starts:
            tables = self._run([_fault(kind, name, at_s)], at_s + takes_s, strong=True)
            yield Test(f"start-of-{name}", f"{name} starts and takes up load", PLANT, tables)
        for kind, present in (("diesel set", spec.diesels), ("PV", spec.pvs)):
            if not present:
                yield Test(f"loss-of-{kind}", f"A {kind} trips", PLANT, f"the plant has no {kind}")

    def switching(self) -> Iterator[Test]:
        spec, at_s, hold_s = self._spec, self._at_s, self._scales.hold_s
        for breaker in (each for each in spec.switches if each.closed):
            held = {source.bus for source in spec.holding}
            dead = {bus for part in parts_without(spec, [breaker.name]) if not part & held for bus in part}
            cut_off = [load.name for load in spec.loads if load.bus in dead]
            tables = self._run([_fault("line-open", breaker.name, at_s)], at_s, False, strong=True, dead=cut_off)
            yield Test(f"opening-of-{breaker.name}", f"The breaker {breaker.name} opens", PLANT, tables)
        for tie in (each for each in spec.branches if not each.closed):
            tables = self._run([_fault("line-close", tie.name, at_s)], at_s + hold_s, strong=True)
            yield Test(f"closing-of-{tie.name}", f"The tie {tie.name} closes", PLANT, tables)
        if not (spec.switches or spec.names("tie")):
            yield Test("breakers", "A breaker opens or closes", PLANT, "the plant has no [[breaker]]")
        for grid in spec.grids:
            tied = _fault("grid-tie", grid.bus, at_s, duration_s=2 * hold_s, offset_hz=GRID_OFFSET_HZ)
            tables = self._run([tied], at_s + 2 * hold_s, strong=True)
            yield Test("grid", f"{grid.name} closes onto the site, and is lost again", PLANT, tables)
        if not spec.grids:
            yield Test("grid", "The grid returns, and is lost", PLANT, "the plant has no [[grid]]")

    def letting_go(self) -> Iterator[Test]:
        """An inverter that holds or trips has no timer to take it back to droop, so the controller must."""
        at_s, scales = self._at_s + 1, self._scales
        if len(scales.reverting) < len(self._spec.ders):
            until_s = round(at_s + scales.hold_s, 1)
            tables = self._run([self._step(at_s - 2, 1)] if scales.load else [], until_s)
            tables["event_s"] = at_s
            tables["order"] = [{"at_s": at_s, "mode": "shadow"}, {"at_s": until_s, "mode": "control"}]
            tables["expect"].append({"reverted": True, "within_s": RESUME_S + scales.loop_s, "until_s": until_s})
            yield Test("shadow", "The operator orders shadow mode, and then control", PLANT, tables)

    def devices(self) -> Iterator[Test]:
        """Each fault strikes where it reaches the most of the DERs, between two halves of a load step, and ends."""
        for kind in (kind for kind, model in KINDS.items() if model.where != "plant" and model.drawn):
            for variant, settings in _VARIANTS.get(kind, {"": {}}).items():
                for place, target in self._targets(kind).items():
                    if not (kind + variant in _OF_POWER and target in self._spec.names("load")):
                        yield self._struck(kind, variant, place, target, settings)
        if self._subject.contacts:
            yield self._struck("contacts-silent", "", "", ALL, {})

    def _struck(self, kind: str, variant: str, place: str, target: str, settings: Tables) -> Test:
        at_s, scales, model = self._at_s + 1, self._scales, KINDS[kind]
        fault = _fault(kind, target, at_s, duration_s=scales.hold_s) | settings
        if kind in _SILENCING:
            borne_s = [each for name, each in scales.borne_s.items() if target in (ALL, name)]
            fault["duration_s"] = min([fault["duration_s"], *borne_s])
        steps = [self._step(at_s - 2, 0.5), self._step(at_s + 1, 0.5)] if scales.load else []
        # An inverter that keeps failing is tried ever more seldom, so the next try may be as far off again.
        ended_s = at_s + scales.hold_s * (2 if model.where == "inverter" else 1)
        tables: Tables = self._run([*steps, fault], ended_s) | {"event_s": at_s}
        if kind in ("controller-kill", "controller-stall") and fault["duration_s"] == scales.hold_s:
            expired = {"reverted": True, "within_s": scales.expiry_s + 1, "until_s": at_s + scales.hold_s}
            alike = len(scales.reverting) == len(self._spec.ders)
            tables["expect"] += [expired] if alike else [expired | {"der": name} for name in scales.reverting]
        if warning := _WARNINGS.get(kind + variant):
            tables["expect"].append({"event": warning, "within_s": scales.hold_s})
        return Test(kind + variant + place, happening(model.model_construct(**fault)), DEVICES, tables)

    def _targets(self, kind: str) -> dict[str, str]:
        """By what each adds to the test's name. Each sort of Modbus instrument is struck, as each has other checks."""
        model, spec = KINDS[kind], self._spec
        if model.aimed_at == "site":
            return {"": ALL}
        names = fault_targets(model, spec, self._instruments)
        ders = [der for der in spec.ders if der.name in names]
        everywhere = {"-all": ALL} if kind in _EVERYWHERE and len(names) > 1 else {}
        if kind == "battery-figures":
            ders = [der for der in ders if der.battery and _shows_battery(self._subject.base.inverters.of(der.name))]
        if model.where != "meter":
            return {"": self._most_exposed(model.where, ders)} | everywhere if ders else {}
        own = [der for der in ders if self._instruments[der.name].by == INVERTER]
        chosen = [self._most_exposed("meter", sort) for sort in ([d for d in ders if d not in own], own) if sort]
        gensets = sorted(spec.diesels, key=lambda diesel: (not diesel.running, -diesel.rating_kva))
        for others in (gensets, spec.loads):
            chosen += [each.name for each in others if each.name in names][:1]
        return {f"-at-{name}": name for name in chosen} | everywhere

    def _most_exposed(self, where: str, ders: list[Inverter]) -> str:
        """The largest DER of those whose PMU, stream or meter has the most running kVA behind it."""

        def device(der: Inverter) -> str:
            own = self._subject.base.pmus.device(der.name)
            return {"pmu": own.station, "link": own.stream or own.station}.get(where) or der.name

        behind = Counter[str]()
        for der, claimed in zip(self._spec.ders, self._site.ders, strict=True):
            source = {frequency_place(claimed, self._subject.measured)} if where != "inverter" else set()
            for each in {device(der)} | (source - {der.name}):
                behind[each] += round(1000 * der.rating_kva) * der.running
        return max(ders, key=lambda der: (behind[device(der)], der.running, der.rating_kva)).name

    def _step(self, at_s: float, share: float) -> Tables:
        assert self._scales.load
        p_kw, q_kvar = (float(f"{share * x:.3g}") for x in (self._scales.step_kva.real, self._scales.step_kva.imag))
        return _fault("load-step", self._scales.load.name, at_s, p_kw=p_kw, q_kvar=q_kvar)

    def _run(
        self,
        faults: list[Tables],
        last_s: float,
        restored: bool = True,
        *,
        strong: bool = False,
        lost: str = "",
        dead: list[str] | None = None,
    ) -> Tables:
        """Control must do no harm and, once the plant has had time since `last_s`, be back at work.

        `restored` asks for nominal frequency and voltage, which the DERs may lack the room for after a loss.
        `strong` asks that the plant carries its load, whatever droop alone does.
        """
        scales, spec = self._scales, self._spec
        from_s = round(last_s + scales.settle_s, 1)
        limits: Tables = {"no_harm": True}
        if restored:
            limits["steady_mean_frequency_error_hz"] = scales.frequency_hz
            limits["steady_mean_voltage_error_pu"] = scales.voltage_pu
            started = [fault["target"] for fault in faults if fault["kind"] == "diesel-start"]
            for axis in held_axes(self._site, [*started, *(each.name for each in spec.diesels if each.running)]):
                del limits[f"steady_mean_{axis}_error_{'hz' if axis == 'frequency' else 'pu'}"]
        if strong:
            most, (low, high) = (RATED_PU, LOAD_PU) if restored else (BRIEF_PU, BRIEF_LOAD_PU)
            bands: list[Tables] = [
                {"quantity": "loading_pu", "at": diesel.name, "max": most}
                for diesel in spec.diesels
                if diesel.name != lost and (diesel.running or any(f["target"] == diesel.name for f in faults))
            ]
            places = [{"at": load.name} for load in spec.loads if load.name not in dead] if dead else [{}]
            bands += [{"quantity": "load_voltage_pu", **at, "min": low, "max": high} for at in places if spec.loads]
            if restored and any(load.shedding for load in spec.loads):  # only a loss may cost load
                bands.append({"quantity": "shed_pct", "max": 0})
            limits |= {"ieee_1547": True, "band": [band | {"after_s": from_s} for band in bands]}
            limits |= {"steady_loading_pu": most} if any(d.running and d.name != lost for d in spec.ders) else {}
        calm = {"event": "oscillation", "absent": True, "after_s": 0}
        at_work = [{"mode": ["control", "degraded"], "at_end": True}, calm] if restored else []
        return {"duration_s": round(from_s + WINDOW_S, 1), "fault": faults, "limits": limits, "expect": at_work}


def _shows_battery(inverter: InverterModel) -> bool:
    profile = load_profile(inverter.profile)
    limits = profile.limits
    return profile.sunspec.limits if profile.sunspec else any((limits.soc, limits.discharge, limits.discharge_current))


def _fault(kind: str, target: str, start_s: float, **settings: Any) -> Tables:
    return {"kind": kind, "target": target, "start_s": round(start_s, 2), **settings}
