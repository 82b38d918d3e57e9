"""The site's DERs, gensets and other metered places as plain values, each with what measures it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from edge.cycle.result import Cycle
from edge.cycle.stated import FIGURES, GENSET_STATES, Stated, stated_figures
from edge.sensing.inputs import Sample
from edge.sensing.meters import Metered
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.meters import AXES, GensetMeter, Measurement
from edge.status.tally import Measured
from firmware_bridge.modbus.inverters import Resolution

Summary = dict[str, Any]

_NO_DATA = Metered("no data yet")


class Members:
    def __init__(self, site: Site) -> None:
        self._site, self._base_kva = site, site.base_va / 1000
        self._meters, self._frequency_meters = site.meters, site.frequency_meters
        self._roles = {bus.name: "load bus" for bus in site.load_buses}
        self._roles |= {side.name: "tie" for side in (site.tie.sides() if site.tie else ())}

    def summary(self, cycle: Cycle, measured: Sequence[Measured | None]) -> Summary:
        site = self._site
        rejected = {event.der: event.detail for event in cycle.events if event.name == EventName.METER_UNUSABLE}
        stated = stated_figures(cycle, [der.name for der in site.ders])
        ders = [self._der(i, cycle, *each, rejected) for i, each in enumerate(zip(measured, stated, strict=True))]
        places = {meter.name: self._place(i, cycle, rejected) for i, meter in enumerate(self._meters)}
        return {"ders": ders, "gensets": list(self._gensets(cycle, places)), "meters": list(self._others(places))}

    def _der(
        self, index: int, cycle: Cycle, measured: Measured | None, stated: Stated, rejected: dict[str, str]
    ) -> Summary:
        der, inputs, values = self._site.ders[index], cycle.inputs, measured or Measured()
        sample, inverter, setpoint = inputs.samples[index], inputs.inverters[index], cycle.setpoints[index]
        problem = inputs.pmu_problems[index] or rejected.get(der.name)
        if not (measured or problem) and inverter.readings and not inverter.readings.running:
            problem = "its inverter is not running"
        link = _link(inputs.now, sample, measured is not None, problem)
        shared = self._frequency_meters[index]
        frequency_sample = sample if shared is None else _sample(cycle, shared)
        told = {
            "name": der.name,
            **self._bus(values.frequency, values.voltage_pu, der.voltage_v),
            **self._power(values.p_pu, values.q_pu, math.hypot(values.p_pu, values.q_pu), der.rating_kva),
            **{name: number(stated.current.get(name, math.nan), 1) for name in FIGURES},
            "last_known": {name: number(value, 1) for name, value in stated.last_known.items()},
            "notes": _notes(stated, der.rating_kva),
            "p_set_kw": setpoint and number(setpoint.p_w / 1000),
            "q_set_kvar": setpoint and number(setpoint.q_var / 1000),
            "measurement": link | _instrument(der.measurement, sample, der.frequency, frequency_sample),
            "inverter": {
                "online": inverter.online,
                "problem": inverter.problem,
                "writes": inverter.writes,
                "failures": inverter.failures,
                "restarts": inverter.restarts,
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

    def _others(self, places: dict[str, tuple[Metered, Summary]]) -> Iterator[Summary]:
        for meter in self._meters:
            if not isinstance(meter, GensetMeter):
                metered, measurement = places[meter.name]
                yield {
                    "name": meter.name,
                    "role": self._roles.get(meter.name, "source of frequency"),
                    **self._bus(metered.frequency, metered.voltage, meter.voltage_v),
                    "measurement": measurement,
                }

    def _place(self, index: int, cycle: Cycle, rejected: dict[str, str]) -> tuple[Metered, Summary]:
        """The values of one of `Site.meters`, unless the controller rejects them, and its measurement."""
        meter, sample = self._meters[index], _sample(cycle, index)
        metered = cycle.meters[index] if cycle.meters else _NO_DATA
        usable = meter.name not in rejected and not (math.isnan(metered.voltage) and math.isnan(metered.p))
        problem = metered.problem or rejected.get(meter.name, "")
        link = _link(cycle.inputs.now, sample, usable, problem or None)
        return metered if usable else _NO_DATA, link | _instrument(meter.measurement, sample, None, sample)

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


def hertz(site: Site, frequency: float) -> float:
    """From the controller's own unit, rad/s from nominal."""
    return site.nominal_hz + frequency / math.tau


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


def _instrument(
    point: Measurement, sample: Sample | None, frequency: Measurement | None, frequency_sample: Sample | None
) -> Summary:
    """What measures a place, and how coarsely. A PMU has no refresh time or steps, and a float's step is zero."""
    unknown = Resolution(math.nan, math.nan, math.nan, math.nan)
    own, of_frequency = ((each and each.resolution) or unknown for each in (sample, frequency_sample))
    steps = {"Hz": of_frequency.step_hz, "V": own.step_v, "W": own.step_va}
    parts = [f"new every {own.refresh_s:g} s"] if own.refresh_s > 0 else []
    if coarse := [f"{float(f'{step:.2g}'):g} {unit}" for unit, step in steps.items() if step > 0]:
        parts.append(f"steps of {', '.join(coarse)}")
    return {
        "by": _named(point) + (f", frequency by {_named(frequency)}" if frequency else ""),
        "resolution": "; ".join(parts),
        "refresh_s": number(own.refresh_s),
        "step_hz": number(of_frequency.step_hz, 6),
        "step_v": number(own.step_v),
        "step_va": number(own.step_va),
    }


def _named(point: Measurement) -> str:
    return "its own readings" if point.own else f"meter {point.meter}" if point.meter else f"PMU {point.pmu}"
