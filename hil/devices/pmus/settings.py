"""The `[pmus]` table of a plant or a scenario."""

import math
from enum import StrEnum
from typing import Literal

from pydantic import Field, IPvAnyAddress, PositiveFloat, field_validator

from akooc._files.toml import Section
from hil.devices.pmus.filters import length_s

WINDOW_CYCLES = 2  # as long as the P-class reference filter
CHANGEABLE = ("noise", "frequency_noise_hz", "filter", "window_s", "latency_s")  # in mid-run


class Quirk(StrEnum):
    """Something that real devices do, and that a client has to take in its stride."""

    SPLIT_FRAMES = "split-frames"
    JOINED_FRAMES = "joined-frames"
    FALSE_SIZE = "false-size"
    CUT_FRAMES = "cut-frames"
    DATA_BEFORE_CONFIG = "data-before-config"
    NO_HEADER = "no-header"
    EMPTY_HEADER = "empty-header"
    HEADER_ID_ZERO = "header-id-zero"
    CFG3_ONLY = "cfg3-only"
    CFG3_FRAGMENTS = "cfg3-fragments"
    NO_CFG3 = "no-cfg3"
    TIME_BASE_FLAGS = "time-base-flags"
    FREQUENCY_DEVIATION = "frequency-deviation"
    ANALOGS = "analogs"
    DEAD_STATION = "dead-station"
    RARE_CONFIGURATION = "rare-configuration"
    TRIGGER = "trigger"
    CLOCK_FAILED = "clock-failed"


class Wiring(Section):
    """Errors of the instrument transformers, and mistakes at installation. The site file knows nothing of them."""

    measures: str | None = None  # the DER that the PMU is really connected to
    voltage_ratio: PositiveFloat = 1.0  # reported over true
    current_ratio: PositiveFloat = 1.0
    reversed_current: bool = False
    swapped_phases: Literal["none", "voltage", "current", "both"] = "none"  # B and C
    voltage_shift_deg: float = 0.0
    current_shift_deg: float = 0.0  # 120 is each current on the next phase's input
    dead_input: bool = False


class PmuDevice(Section):
    frames_per_s: float | None = Field(None, ge=0.1, le=240)  # None: one for each cycle
    noise: float = Field(0.0056, ge=0, le=1)  # σ of the relative magnitude, and of the angle in rad
    frequency_noise_hz: float | None = Field(None, ge=0, le=10)  # None: as follows from the angle's
    filter: Literal["mean", "P", "M"] = "mean"  # a plain mean, or the reference filter of that class
    window_s: float | None = Field(None, ge=0.001, le=0.5)  # of the mean; None: two cycles
    latency_s: float = Field(0.005, ge=0, le=5)  # from the window's end to the wire
    transport: Literal["tcp", "udp", "udp-spontaneous", "serial"] = "tcp"
    send_to: IPvAnyAddress | None = None  # spontaneous UDP's destination; None: this machine
    baud: int = Field(115200, ge=1200, le=4_000_000)
    concentrator: bool = False  # join the one stream of all PMUs that say so
    stream_id: int = Field(1, ge=0, le=0xFFFF)
    time_base: int = Field(1_000_000, ge=1000, le=0xFFFFFF)
    phases: Literal[1, 3] = 1  # 1: positive sequence
    encoding: Literal["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"] = "float-polar"
    clock_offset_s: float = Field(0.0, ge=-1e9, le=1e9)  # of the time stamps, while the PMU claims to be in sync
    leap_second_at_s: float | None = Field(None, ge=0)  # from the next whole second on, the SOC is one less
    quirks: tuple[Quirk, ...] = ()
    wiring: Wiring = Wiring()

    @field_validator("frames_per_s")
    @classmethod
    def _fits_a_frame(cls, rate: float | None) -> float | None:
        if rate and not math.isclose(whole := max(rate, 1 / rate), round(whole)):
            raise ValueError("C37.118 takes whole frames per second, or whole seconds per frame")
        return rate

    def rate(self, nominal_hz: float) -> float:
        return self.frames_per_s or nominal_hz

    def window(self, nominal_hz: float) -> float:
        if self.filter != "mean":
            return length_s(self.filter, nominal_hz, self.rate(nominal_hz))
        return self.window_s or WINDOW_CYCLES / nominal_hz

    def frequency_noise(self, nominal_hz: float) -> float:
        """By default that of the difference of two noisy angles, one window apart: √2·σ / (2π·window)."""
        if self.frequency_noise_hz is not None:
            return self.frequency_noise_hz
        return math.sqrt(2) * self.noise / (math.tau * self.window(nominal_hz))


class PmuBench(PmuDevice):
    der: dict[str, PmuDevice] = Field(default_factory=dict)  # what differs, by the DER's name or the other PMU's
    also: tuple[str, ...] = ()  # the diesel sets, loads and grid that have PMUs too

    def device(self, name: str) -> PmuDevice:
        override = self.der.get(name)
        return (
            self.model_copy(update={k: getattr(override, k) for k in override.model_fields_set}) if override else self
        )
