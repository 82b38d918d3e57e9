"""The `[pmus]` table of a plant or a scenario."""

import math
from collections.abc import Iterator
from enum import StrEnum
from typing import Literal

from pydantic import Field, IPvAnyAddress, PositiveFloat, field_validator

from akooc._files.hints import nearest
from akooc._files.toml import Section
from hil.devices.pmus.filters import M_FILTERS, length_s
from hil.plant.spec import PlantSpec

WINDOW_CYCLES = 2  # as long as the P-class reference filter
CHANGEABLE = ("noise", "frequency_noise_hz", "filter", "window_s", "latency_s")  # in mid-run
_OF_A_STATION = {"noise", "frequency_noise_hz", "phases", "encoding", "quirks", "wiring", "concentrator", "station"}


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
    voltage_ratio: PositiveFloat = 1.0  # the reported voltage over the true one
    current_ratio: PositiveFloat = 1.0  # the same for the current
    reversed_current: bool = False  # the current's polarity is reversed
    swapped_phases: Literal["none", "voltage", "current", "both"] = "none"  # phases B and C are swapped
    voltage_shift_deg: float = 0.0  # an error in the voltage's angle
    current_shift_deg: float = 0.0  # an error in the current's angle; 120 is each current on the next phase's input
    dead_input: bool = False  # its input is dead, under a good STAT


class PmuDevice(Section):
    """An emulated PMU. It has the digital channel `ISLANDED` and one for each breaker and diesel set. ROCOF is 0.

    Noise depends only on the seed, the DER and the frame's number, so every controller meets the same noise on either
    clock. Time stamps start at a fixed date in lockstep, and follow the wall clock in real time.
    """

    frames_per_s: float | None = Field(None, ge=0.1, le=240)  # by default, one for each cycle of the mains
    # The standard deviation of each phasor's relative magnitude, and of its angle in radians. The default is that of
    # the paper's Table II.
    noise: float = Field(0.0056, ge=0, le=1)
    # By default √2 × `noise` / (2π × `window_s`), which is 0.038 Hz at 60 Hz: two noisy angles, one window apart.
    frequency_noise_hz: float | None = Field(None, ge=0, le=10)
    # A plain mean, or the reference filter of that class in IEEE C37.118.1. A frame is stamped at its window's centre,
    # and the first comes once the window has filled.
    filter: Literal["mean", "P", "M"] = "mean"
    window_s: float | None = Field(None, ge=0.001, le=0.5)  # the length of the mean; by default, two cycles
    latency_s: float = Field(0.005, ge=0, le=5)  # from the window's end to the wire
    # "serial" is a pseudo-terminal, with wire time added.
    transport: Literal["tcp", "udp", "udp-spontaneous", "serial"] = "tcp"
    send_to: IPvAnyAddress | None = None  # the destination of spontaneous UDP; by default, this machine
    baud: int = Field(115200, ge=1200, le=4_000_000)  # the serial line's speed
    concentrator: bool = False  # the PMUs that set it share one stream, with the top table's rate, timing and link
    stream: str | None = None  # PMUs with one name here share a stream, with the rate, timing and link of the slowest
    # Those with one name here are channels of one PMU, with the frequency and the status of the first. A fault of one
    # is a fault of all, but for a reversed current. Each after the first has its number behind its channels' names.
    station: str | None = None
    stream_id: int = Field(1, ge=0, le=0xFFFF)  # the stream's id; station ids count from 101
    time_base: int = Field(1_000_000, ge=1000, le=0xFFFFFF)  # the time stamps' counts in a second
    # 1 sends the positive sequence as `V1` and `I1`. 3 sends a balanced `VA` to `IC`, with the same noise on the
    # positive sequence.
    phases: Literal[1, 3] = 1
    # the phasors' notation
    encoding: Literal["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"] = "float-polar"
    clock_offset_s: float = Field(0.0, ge=-1e9, le=1e9)  # a wrong clock that claims to be in sync
    leap_second_at_s: float | None = Field(None, ge=0)  # a second is repeated after this time
    quirks: tuple[Quirk, ...] = ()  # odd behaviours of real devices, which the page on devices explains
    wiring: Wiring = Wiring()  # errors and mistakes in its connection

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
    der: dict[str, PmuDevice] = Field(default_factory=dict)  # what differs for one PMU, by the name of what it measures
    # Diesel sets, loads and the grid that have PMUs too. They get their tables in the site file. The far side of the
    # grid's breaker is the station `NAME far`, and is dead until the grid is back.
    also: tuple[str, ...] = ()
    # Every PMU has a digital channel for each diesel set, of the set's name, which is on while its breaker is closed.
    # With false, the site file does not use them.
    running_bits: bool = True

    def device(self, name: str) -> PmuDevice:
        own = self.der.get(name)
        return self.model_copy(update={key: getattr(own, key) for key in own.model_fields_set}) if own else self

    def problems(self, spec: PlantSpec) -> Iterator[str]:
        ders, rates = spec.names("der"), M_FILTERS[spec.nominal_hz]
        others = [element.name for element in (*spec.diesels, *spec.loads, *spec.grids)]
        for name in (name for name in self.also if name not in others):
            yield f"pmus.also: the plant has no diesel set, load or grid '{name}'{nearest(name, others)}"
        tables: dict[str, tuple[PmuDevice, PmuDevice]] = {"pmus": (self, self)}
        names = [*ders, *self.also, *(f"{grid.name} far" for grid in spec.grids if grid.name in self.also)]
        for name, own in self.der.items():
            tables[f"pmus.der.{name}"] = own, self.device(name)
            if name not in names:
                yield f"pmus.der.{name}: the plant has no such DER{nearest(name, names)}"
            for key in sorted(own.model_fields_set - _OF_A_STATION) if self.device(name).concentrator else ():
                yield f"pmus.der.{name}.{key}: the concentrator sets this, unless you add concentrator = false"
        for table, (own, whole) in tables.items():
            if (other := own.wiring.measures) and other not in ders:
                yield f"{table}.wiring.measures: the plant has no DER '{other}'{nearest(other, ders)}"
            if whole.filter == "M" and whole.rate(spec.nominal_hz) not in rates:
                listed = ", ".join(map(str, rates))
                yield f"{table}.frames_per_s: at {spec.nominal_hz} Hz, M class has a filter for {listed}"
            if own.filter != "mean" and own.window_s:
                yield f"{table}.window_s: the {own.filter}-class filter has its own length; leave the key out"
