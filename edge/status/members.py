"""The site's DERs, gensets and other metered places as plain values, each with what measures it."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from edge.cycle.result import Cycle
from edge.cycle.stated import FIGURES, GENSET_STATES, Stated, stated_figures
from edge.sensing.inputs import Sample
from edge.sensing.meters import Metered
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.meters import AXES, GensetMeter, Measurement
from edge.status.history import Measured, hertz
from firmware_bridge.modbus.inverters import Resolution

Summary = dict[str, Any]

_NO_DATA = Metered("no data yet")
_UNKNOWN = Resolution(math.nan, math.nan, math.nan, math.nan)


class Members:
    def __init__(self, site: Site) -> None:
        self._site, self._base_kva = site, site.base_va / 1000
        self._meters, self._frequency_meters = site.meters, site.frequency_meters
        self._roles = {bus.name: "load bus" for bus in site.load_buses}
        self._roles |= {side.name: "tie" for side in (site.tie.sides() if site.tie else ())}
        self._measured_by = [
            _named(der.measurement) + (f", frequency by {_named(der.frequency)}" if der.frequency else "")
            for der in site.ders
        ]

    def summary(self, cycle: Cycle, measured: Sequence[Measured | None]) -> Summary:
        rejected = {event.der: event.detail for event in cycle.events if event.name == EventName.METER_UNUSABLE}
        each_der = enumerate(zip(measured, stated_figures(self._site, cycle), strict=True))
        of_gensets, meters = {}, []
        for index, meter in enumerate(self._meters):
            metered, measurement = self._place(index, cycle, rejected)
            if isinstance(meter, GensetMeter):
                of_gensets[meter.name] = metered, measurement
                continue
            about = {"name": meter.name, "role": self._roles.get(meter.name, "source of frequency")}
            values = self._bus(metered.frequency, metered.voltage, meter.voltage_v)
            meters.append(about | values | {"measurement": measurement})
        ders = [self._der(index, cycle, values, stated, rejected) for index, (values, stated) in each_der]
        return {"ders": ders, "gensets": list(self._gensets(cycle, of_gensets)), "meters": meters}

    def _der(
        self, index: int, cycle: Cycle, measured: Measured | None, stated: Stated, rejected: dict[str, str]
    ) -> Summary:
        der, inputs, values = self._site.ders[index], cycle.inputs, measured or Measured()
        sample, inverter, setpoint = inputs.samples[index], inputs.inverters[index], cycle.setpoints[index]
        problem = inputs.pmu_problems[index] or rejected.get(der.name)
        if not (measured or problem) and inverter.readings and not inverter.readings.running:
            problem = "its inverter is not running"
        link = _link(inputs.now, sample, measured is not None, problem)
        of_frequency = sample if (shared := self._frequency_meters[index]) is None else _sample(cycle, shared)
        resolutions = (each.resolution if each else None for each in (sample, of_frequency))
        told = {
            "name": der.name,
            **self._bus(values.frequency, values.voltage_pu, der.voltage_v),
            **self._power(values.p_pu, values.q_pu, math.hypot(values.p_pu, values.q_pu), der.rating_kva),
            **dict.fromkeys(FIGURES),
            **{name: number(value, 1) for name, value in stated.current.items()},
            "last_known": {name: number(value, 1) for name, value in stated.last_known.items()},
            "notes": _notes(stated, der.rating_kva),
            "p_set_kw": setpoint and number(setpoint.p_w / 1000),
            "q_set_kvar": setpoint and number(setpoint.q_var / 1000),
            "measurement": link | _instrument(self._measured_by[index], *resolutions),
            "inverter": {
                key: getattr(inverter, key) for key in ("online", "problem", "writes", "failures", "restarts")
            },
        }
        return told | {"pmu": link} if der.measurement.pmu else told

    def _gensets(self, cycle: Cycle, places: dict[str, tuple[Metered, Summary]]) -> Iterator[Summary]:
        for genset, running in zip(self._site.gensets, cycle.running, strict=True):
            metered, measurement = places.get(genset.name, (_NO_DATA, None))
            yield {
                "name": genset.name,
                "running": running,
                "state": GENSET_STATES[running],
                **self._power(metered.p, metered.q, metered.apparent, genset.rating_kva),
                "holds": {axis: may and running is not False for axis, may in zip(AXES, genset.may_hold, strict=True)},
                "governor": genset.governor,
                "regulator": genset.regulator,
                "measurement": measurement,
            }

    def _place(self, index: int, cycle: Cycle, rejected: dict[str, str]) -> tuple[Metered, Summary]:
        """The values of one of `Site.meters`, unless the controller rejects them, and its measurement."""
        meter, sample = self._meters[index], _sample(cycle, index)
        metered, resolution = cycle.meters[index] if cycle.meters else _NO_DATA, sample.resolution if sample else None
        usable = meter.name not in rejected and not (math.isnan(metered.voltage) and math.isnan(metered.p))
        link = _link(cycle.inputs.now, sample, usable, metered.problem or rejected.get(meter.name) or None)
        return metered if usable else _NO_DATA, link | _instrument(_named(meter.measurement), resolution, resolution)

    def _bus(self, frequency: float, voltage_pu: float, nominal_v: float) -> Summary:
        return {
            "frequency_hz": number(hertz(self._site, frequency)),
            "voltage_pu": number(voltage_pu),
            "voltage_v": number(voltage_pu * nominal_v, 1),
        }

    def _power(self, p_pu: float, q_pu: float, apparent_pu: float, rating_kva: float) -> Summary:
        return {
            "rating_kva": rating_kva,
            "p_kw": number(p_pu * self._base_kva),
            "q_kvar": number(q_pu * self._base_kva),
            "loading_pu": number(apparent_pu * self._base_kva / rating_kva),
        }


def number(value: float, digits: int = 4) -> float | None:
    """None unless it is finite. Adding zero turns -0.0 into 0.0."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None


def _notes(stated: Stated, rating_kva: float) -> list[str]:
    """In words: the limits that are narrower than the rating, and the figures that have gone missing."""
    narrow = {name: value for name, value in stated.current.items() if name != "soc_pct" and value < rating_kva}
    return [
        f"{heading}: {', '.join(FIGURES[name].words.format(value) for name, value in figures.items())}"
        for heading, figures in (("limits", narrow), ("no longer read, last known", stated.last_known))
        if figures
    ]


def _sample(cycle: Cycle, index: int) -> Sample | None:
    given = cycle.inputs.meters[index] if cycle.inputs.meters else None
    return given if isinstance(given, Sample) else None


def _link(now: float, sample: Sample | None, usable: bool, problem: str | None) -> Summary:
    return {"usable": usable, "age_s": sample and number(now - sample.arrived_at), "problem": problem}


@lru_cache(maxsize=1024)
def _instrument(name: str, own: Resolution | None, of_frequency: Resolution | None) -> Summary:
    """What measures a place, and how coarsely. A PMU has no refresh time or steps, and a float's step is zero."""
    own, step_hz = own or _UNKNOWN, (of_frequency or _UNKNOWN).step_hz
    steps = {"Hz": step_hz, "V": own.step_v, "W": own.step_va}
    parts = [f"new every {own.refresh_s:g} s"] if own.refresh_s > 0 else []
    if coarse := [f"{float(f'{step:.2g}'):g} {unit}" for unit, step in steps.items() if step > 0]:
        parts.append(f"steps of {', '.join(coarse)}")
    return {
        "by": name,
        "resolution": "; ".join(parts),
        "refresh_s": number(own.refresh_s),
        "step_hz": number(step_hz, 6),
        "step_v": number(own.step_v),
        "step_va": number(own.step_va),
    }


def _named(point: Measurement) -> str:
    return "its own readings" if point.own else f"meter {point.meter}" if point.meter else f"PMU {point.pmu}"
