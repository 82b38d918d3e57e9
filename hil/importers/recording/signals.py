"""A part of a recording, as arrays."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from operator import attrgetter
from typing import Any

import numpy as np

from akooc._files.errors import InputError
from edge.protection.supervisor import CONNECTING_S
from edge.recording.layout import DerRow, Row
from edge.recording.reader import RecordedFile, Warn
from edge.recording.replay import recorded_site
from edge.sensing.inputs import Sample
from edge.site.events import Mode
from edge.site.file import Site
from edge.site.fleet import Flags, Floats
from edge.site.signals import Signal
from firmware_bridge.modbus.inverters import Capability
from hil.metrics.spans import stretches

MAX_DER_CYCLES = 2_000_000
MAX_DOWN_S = 300.0  # a controller that was away for longer knows too little of the load meanwhile
LEAST_S = 2.0
_FIGURES = attrgetter(*Capability.__match_args__[:9])

# Each is NaN where the device gave none. Flags are 0 or 1.
SAMPLE = np.dtype(
    [(key, float) for key in ("arrived_s", "stamp_s", "hz", "valid", "synchronised", "configuration", "refresh_s")]
    + [("volts", complex), ("kw", float), ("kvar", float), ("problem", object)]
)
INVERTER = np.dtype(
    [(key, float) for key in ("read_s", "hz", "volts", "kw", "kvar", "running", "refresh_s")]
    + [(key, float) for key in ("online", "restarts", "foreign_writes", "sent_kw", "soc_pct", "limit_kw", "lacking")]
    + [("problem", object), ("battery_problem", object)]
)
CYCLE = np.dtype(
    [("time_s", float), ("late_s", float), ("number", float), ("stopping", bool)]
    + [(key, object) for key in ("mode", "events", "orders")]
)


@dataclass(frozen=True, slots=True)
class Span:
    rows: slice
    start_s: float
    end_s: float  # infinite if it lasts to the end


@dataclass(frozen=True)
class Signals:
    """Rows are cycles. Times count from the first, across restarts. Volts are line to line."""

    site: Site
    cycles: np.ndarray  # of `CYCLE`
    samples: np.ndarray  # of `SAMPLE`, with a column for each DER and then for each of `Site.meters`
    inverters: np.ndarray  # of `INVERTER`, with a column for each DER
    bits: Floats  # with a column for each of `Site.signals`; NaN where it could not be read
    law: str  # as recorded; `site` has the default in place of a user's own

    @property
    def time_s(self) -> Floats:
        return self.cycles["time_s"]

    @property
    def places(self) -> list[str]:
        return [der.name for der in self.site.ders] + [meter.name for meter in self.site.meters]

    @property
    def slowest_s(self) -> float:
        """How old a sound value of a DER can be."""
        return self.site.control.period_s + refresh_s(self.samples[:, : len(self.site.ders)])

    def bit(self, signal: Signal) -> Floats:
        return self.bits[:, next(k for k, each in enumerate(self.site.signals) if each is signal)]

    def spans(self, holds: Flags, bridge_s: float = 0.0) -> list[Span]:
        """When something held. Breaks of up to `bridge_s` do not end a span."""
        time_s, spans = np.append(self.time_s, math.inf), list[Span]()
        for first, last in stretches(holds):
            joined = spans and time_s[first] - spans[-1].end_s <= bridge_s
            first = spans.pop().rows.start if joined else first
            spans.append(Span(slice(first, last), float(time_s[first]), float(time_s[last])))
        return spans

    def since(self, happens: Flags) -> Floats:
        """The time since it last did, and infinite before the first."""
        return self.time_s - np.maximum.accumulate(np.where(happens, self.time_s, -math.inf))

    @property
    def connecting(self) -> Flags:
        """Just after a start every device is missing, and the controller tells nobody."""
        return (self.since(self.cycles["number"] == 0) < CONNECTING_S) & (self.cycles["mode"] == Mode.WAITING)

    @property
    def resumed(self) -> Flags:
        """The first cycle after a start or a stall."""
        return (self.cycles["number"] == 0) | (self.cycles["late_s"] > self.site.control.period_s)

    @cached_property
    def events(self) -> dict[tuple[str, str], Flags]:
        """When each stood, by its name and its subject, in the order in which they first came."""
        stood: dict[tuple[str, str], Flags] = defaultdict(lambda: np.zeros(len(self.cycles), dtype=bool))
        for k in np.flatnonzero(~self.connecting):
            for name, subject, _ in self.cycles["events"][k]:
                stood[name, subject][k] = True
        return dict(stood)

    def stood(self, names: Iterable[str], subject: str = "") -> Flags:
        """When any of these events did."""
        found = [self.events[name, subject] for name in names if (name, subject) in self.events]
        return np.any([np.zeros(len(self.cycles), dtype=bool), *found], axis=0)


def read_signals(files: Sequence[RecordedFile], start_s: float, duration_s: float, warn: Warn) -> Signals:
    """`start_s` counts from the first cycle that the files have."""
    site, sizes, cycles, samples, inverters, bits = None, None, [], [], [], []
    for file, row, time_s in _window(files, start_s, duration_s, warn):
        if site is None:
            site, law = _site_for(file, duration_s), file.header.site.get("control", {}).get("law", "")
        sizes = sizes or (len(site.ders), len(site.meters), len(site.signals))
        if (len(row.ders), len(row.meters), len(row.signals)) != sizes:
            raise InputError(f"{file.path}: cycle {row.cycle} has other DERs, meters or status bits than its site")
        of_places = [*((der.sample, der.pmu_problem) for der in row.ders), *row.meters]
        cycles.append((time_s, row.late_s, row.cycle, row.stopping, row.mode, row.events, row.orders))
        samples.append(np.array([_sample(*place, time_s - row.now) for place in of_places], SAMPLE))
        inverters.append(np.array([_inverter(der, row.sent, time_s - row.now) for der in row.ders], INVERTER))
        bits.append(row.signals)
    of_cycles = np.array(cycles, CYCLE)
    count = np.flatnonzero(~of_cycles["stopping"]).max(initial=-1) + 1  # a stop at the very end is no incident
    if not (site and count and of_cycles["time_s"][count - 1] >= LEAST_S):
        raise InputError(f"{files[0].path}: under {LEAST_S:g} s are recorded without a break from {start_s:g} s on")
    of_bits = np.array(bits[:count], float)
    return Signals(site, of_cycles[:count], np.array(samples[:count]), np.array(inverters[:count]), of_bits, law)


def _site_for(file: RecordedFile, duration_s: float) -> Site:
    site = recorded_site(file)
    if duration_s > (longest_s := MAX_DER_CYCLES * site.control.period_s / len(site.ders)):
        raise InputError(f"--duration-s: at most {longest_s:.0f} s of this site's recording fit in one scenario")
    return site


def _window(
    files: Sequence[RecordedFile], start_s: float, duration_s: float, warn: Warn
) -> Iterator[tuple[RecordedFile, Row, float]]:
    """With each row's time from the first that is given. Files that end before `start_s` are not read through."""
    last, elapsed_s, first_s = None, 0.0, None
    for file, later in zip_longest(files, files[1:]):
        skippable = elapsed_s < start_s and later and later.header.run == file.header.run
        ahead = next(later.rows(lambda _: None), None) if skippable else None
        for row in file.rows(warn):
            if not math.isfinite(row.now):
                raise InputError(f"{file.path}: cycle {row.cycle} has no valid time")
            step_s, unbroken = _step(*last, file, row) if last else (0.0, True)
            last, elapsed_s = (file, row), elapsed_s + step_s
            if ahead and elapsed_s + ahead.now - row.now <= start_s:
                break
            if not unbroken and first_s is not None:
                rest = f"--start-s {math.ceil(100 * elapsed_s - 1) / 100:.2f} takes what follows"
                warn(f"{file.path}: a gap, a long stop or another site file comes here, so the scenario ends; {rest}")
                return
            if elapsed_s > start_s + duration_s:
                return
            if elapsed_s >= start_s:
                first_s = elapsed_s if first_s is None else first_s
                yield file, row, elapsed_s - first_s


def _step(last_file: RecordedFile, last: Row, file: RecordedFile, row: Row) -> tuple[float, bool]:
    """The time from one cycle to the next, and whether a scenario can cross it. A long stop counts as a moment."""
    step_s = row.now - last.now
    if file.header.run == last_file.header.run and step_s > 0:
        return step_s, row.cycle == last.cycle + 1
    if step_s <= 0 and row.now > 1:  # the machine has rebooted; a clock that begins at 0 is another run of the bench
        step_s = row.wall_s - last.wall_s
    restarted = row.cycle == 0 and file.header.site == last_file.header.site and 0 < step_s < MAX_DOWN_S
    return (step_s, True) if restarted else (0.02, False)


def _sample(sample: Sample | None, problem: str | None, offset_s: float) -> tuple[Any, ...]:
    if (s := sample) is None:
        return *[math.nan] * (len(SAMPLE.names or ()) - 1), problem or ""
    state = s.valid, s.synchronised, s.configuration, s.resolution.refresh_s if s.resolution else 0.0
    values = s.voltage_v * math.sqrt(3), s.power_va.real / 1000, s.power_va.imag / 1000
    return s.arrived_at + offset_s, s.time_s, s.frequency_hz, *state, *values, problem or ""


def _inverter(der: DerRow, sent: bool, offset_s: float) -> tuple[Any, ...]:
    status, readings, battery = der.inverter, (math.nan,) * 7, (math.nan, math.nan, 0.0)
    if own := status.readings:
        values = own.frequency_hz, own.voltage_v, own.p_w / 1000, own.q_var / 1000
        readings = own.at + offset_s, *values, own.running, own.resolution.refresh_s
    if said := status.capability:
        lacking = any(figure is not None and math.isnan(figure) for figure in _FIGURES(said))
        battery = math.nan if said.soc_pct is None else said.soc_pct, said.discharge_w / 1000, lacking
    sent_kw = der.setpoint.p_w / 1000 if sent and der.setpoint else math.nan
    problems = status.problem or "", (said and said.problem) or ""
    return *readings, status.online, status.restarts, status.foreign_writes, sent_kw, *battery, *problems


def refresh_s(devices: np.ndarray) -> float:
    """The longest of some samples or inverters' readings. A PMU has 0."""
    return float(np.nanmax(devices["refresh_s"], initial=0.0))


def held(values: Floats) -> Floats:
    """Each gap keeps the value before it, and one at the start takes the first. NaN throughout if there is none."""
    known = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def filled(time_s: Floats, values: Floats) -> Floats:
    """Straight across the gaps. NaN throughout if there is no value at all."""
    known = np.isfinite(values)
    return np.interp(time_s, time_s[known], values[known]) if known.any() else np.full(len(time_s), np.nan)
