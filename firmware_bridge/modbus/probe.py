"""Looking at a device without writing to it. These calls block."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field

from akooc._files.errors import LinkError
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.device import Device, load_device
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import Capability, Inverter, InverterSettings, Readings, Setpoint
from firmware_bridge.modbus.messages import BUSY, Conversation, Failure, Outcome, Request, converse
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.points import fetch
from firmware_bridge.modbus.session import Session

TIMEOUT_S = 1.0
FIRST_TRIES = 4  # of the first request, within SETTLE_S, since a device may be deaf just after a connect
_PATIENT_GAP_S = 0.1  # between requests, once a device has said that it is busy
RECOGNISABLE = ("sunspec", "akooc")  # the built-in profiles whose devices say what they are

Ask = Callable[[Request], Outcome]


@dataclass(frozen=True, slots=True)
class Probe:
    """None where the device or its profile does not say."""

    profile: str
    manufacturer: str | None
    model: str | None
    serial: str | None
    models: tuple[int, ...]  # SunSpec's
    rating_va: float | None
    nominal_v: float | None
    nominal_hz: float | None
    readings: Readings
    setpoint: Setpoint | None
    round_trip_s: float  # the median, less any time on a serial line
    timeout_s: float  # what the controller allows for that
    pace_s: float
    reversion_s: float  # infinite if a dead controller's last setpoint would stay
    lacks: tuple[str, ...]  # what control needs and the device does not have
    state_known: bool = True  # else `readings.running` is an assumption
    forming: bool | None = None
    capability: Capability | None = None
    ramps_pct_per_s: Mapping[str, float] = field(default_factory=dict)  # by the register's name
    switched_on: tuple[str, ...] = ()  # SunSpec's functions that somebody has enabled
    steps: tuple[float, ...] = (0.0, 0.0)  # what one count of each setpoint is worth, in W and var
    latches: bool = False  # a fault, when the setpoints stop

    @property
    def identity(self) -> str:
        return " ".join(text.strip() for text in (self.manufacturer, self.model, self.serial) if text)


class WrongDevice(LinkError):
    """It answers, but not as its profile says."""


def probe(inverter: Inverter, period_s: float = 0.06, timeout_s: float = TIMEOUT_S) -> Probe:
    """Read a site's inverter through its profile. Raises LinkError with the cause, and InputError for the profile."""
    try:
        return _probe(load_device(inverter, period_s), timeout_s)
    except Failure as failure:
        raise link_error(inverter.settings, failure) from None


def identify(url: str, unit: int = 1, timeout_s: float = TIMEOUT_S) -> Probe:
    """Read a device of which nothing is known. Raises WrongDevice if it needs a profile of its own, else LinkError."""
    parse_endpoint(url)
    failures = []
    for profile in RECOGNISABLE:
        settings = InverterSettings(url=url, unit=unit, profile=profile)
        unknown = Inverter("device", settings, 0.0, math.nan, math.nan, math.nan, math.nan, Setpoint(0.0, 0.0))
        try:
            return _probe(load_device(unknown, 0.06), timeout_s)
        except Failure as failure:
            failures.append(failure)
            if failure.kind != "refused":
                break
    raise link_error(settings, failures[0])


def link_error(settings: InverterSettings | MeterSettings, failure: Failure) -> LinkError:
    endpoint = parse_endpoint(settings.url)
    if str(endpoint) in str(failure):
        return LinkError(str(failure))
    hint = "; check the unit number" if failure.kind == "silent" else ""
    hint += ", the line settings and the wiring" if hint and endpoint.rtu else ""
    kind = WrongDevice if failure.kind == "refused" else LinkError
    return kind(f"{endpoint}, unit {settings.unit}: {failure}{hint}")


def asking(device: Device, timeout_s: float, round_trips: list[float]) -> AbstractContextManager[Ask]:
    return patiently(device.inverter.settings, device.request_gap_s, max(timeout_s, device.timeout_s), round_trips)


@contextmanager
def patiently(
    settings: InverterSettings | MeterSettings, gap_s: float, timeout_s: float, round_trips: list[float]
) -> Iterator[Ask]:
    """A patient way to ask one device, on a connection of its own."""
    endpoint, opened_at = parse_endpoint(settings.url), time.monotonic()
    tries = 1 if endpoint.scheme == "serial" else FIRST_TRIES

    def ask(request: Request) -> Outcome:
        nonlocal gap_s, tries
        time.sleep(gap_s)
        started, wire_s = time.monotonic(), endpoint.exchange_s(request)
        outcome = client.ask(settings.unit, request, timeout_s + wire_s)
        tries = tries - 1 if isinstance(outcome, Failure) and outcome.timed_out else 0
        if not isinstance(outcome, Failure):
            round_trips.append(max(0.0, time.monotonic() - started - wire_s))
        elif outcome.code == BUSY and gap_s < _PATIENT_GAP_S:
            gap_s = _PATIENT_GAP_S
            return ask(request)
        elif tries > 0 and time.monotonic() < opened_at + SETTLE_S - timeout_s:
            return ask(request)
        return outcome

    with closing(Client(endpoint)) as client:
        yield ask


def _probe(device: Device, timeout_s: float) -> Probe:
    settings, session = device.inverter.settings, Session(device)
    round_trips: list[float] = []
    session.now = time.monotonic()
    with asking(device, timeout_s, round_trips) as ask:
        converse(_look(session), ask)
    found, registers = session.map, session.registers
    texts = {name: text.decode(registers) or None for name, text in found.identity.items()}
    modes = {name: value for name, point in found.modes.items() if math.isfinite(value := point.decode(registers))}
    mode = int(modes.get("DERMode", 0))  # bit 0: grid following; bit 1: grid forming
    switches = [enable.name for axis in found.axes if axis.mode for enable in axis.enables if enable.holds(registers)]
    assert session.readings
    return Probe(
        profile=settings.profile,
        manufacturer=texts.get("manufacturer"),
        model=texts.get("model"),
        serial=texts.get("serial"),
        models=found.models,
        rating_va=session.nameplate.rating_va,
        nominal_v=session.nameplate.nominal_v,
        nominal_hz=session.nameplate.nominal_hz,
        readings=session.readings,
        setpoint=session.setpoint(session.readings.at),
        round_trip_s=statistics.median_low(round_trips) if round_trips else 0.0,
        timeout_s=device.timeout_s,
        pace_s=session.pace_s,
        reversion_s=device.reversion_s,
        lacks=session.lacks,
        state_known=any(flag.bit is not None or math.isfinite(flag.point.decode(registers)) for flag in found.running),
        forming=bool(mode & 0b10) if mode & 0b11 else None,
        capability=session.limits.capability,
        ramps_pct_per_s={name: value for name, value in modes.items() if name.endswith("Rmp") and value},
        switched_on=(*switches, *(name for name, value in modes.items() if name.endswith("Ena") and value == 1)),
        steps=tuple(axis.command.resolution(registers) for axis in found.axes) or (0.0, 0.0),
        latches=bool(device.profile.reversion and device.profile.reversion.latches),
    )


def _look(session: Session) -> Conversation[None]:
    yield from session.poll()
    found = session.map
    yield from fetch(found.reads(found.identity.values()), session.registers)
