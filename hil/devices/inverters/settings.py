"""The `[inverters]` table of a plant or a scenario.

Its `quirks` are:

- `no-function-6`: Refuses function 6.
- `whole-points`: Refuses a read that cuts a value.
- `dead-timer`: Takes a reversion time, and never reverts.
- `wrong-echo`: Acknowledges writes with another address.
- `slow-gateway`: Shares a gateway that serves one request at a time, and waits 1 s for a silent unit.
- `deaf-after-connect`, `late-after-connect`: Drops the requests in the first 1.5 s of each connection; or answers them
  after that.
- `line-echo`: Is behind an adapter that returns each byte. Lockstep has no bytes, so it shows only in real time.
- `base-0`, `base-50000`: SunSpec: starts there, and not at 40000.
- `short-common-model`: SunSpec: has a model 1 of length 65.
- `model-103`: SunSpec: measures through model 103, and not 701.
- `moving-scale-factors`: SunSpec: changes its readings' scale factors at every read.
- `no-readings`: SunSpec: reads "not implemented", as some do at night.
- `no-controls`, `no-reversion`: SunSpec: has no models 704 and 715; has no reversion timers.
- `old-var-mode`: SunSpec: takes mode 3 for vars.
- `stale-timer`: SunSpec: holds an earlier controller's setpoints and 1 s timers.
- `left-enabled`: SunSpec: was left under remote control.
- `trip-in-st`, `trip-in-connst`, `no-state`: SunSpec: shows a trip only in `St`; only in `ConnSt`; has no state.
- `grid-following`: SunSpec: says so in `DERMode`. The plant still forms.
- `derated`: SunSpec: has settings for W and vars at half its rating, and clamps its setpoints to them.
- `model-120`, `model-124`: SunSpec: is rated in model 120, and not 702; shows its battery in 124, and not 713 and 802.

`ramp_pct_per_s` shows in SunSpec's `WRmp` and `VarRmp`. In lockstep the same driver talks to the same registers without
frames: TCP takes no time, and a reply that misses its timeout is lost, so it cannot collide with another on a serial
line.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, get_args

from pydantic import Field

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.toml import Section
from firmware_bridge.modbus.addresses import Url
from firmware_bridge.modbus.profile import Profile, Quantities
from hil.plant.spec import PlantSpec

MEASURING_WINDOW_S = 0.032  # of the quickest readings

SunSpecQuirk = Literal[
    "base-0",
    "base-50000",
    "short-common-model",
    "model-103",
    "moving-scale-factors",
    "no-readings",
    "no-controls",
    "no-reversion",
    "old-var-mode",
    "stale-timer",
    "left-enabled",
    "trip-in-st",
    "trip-in-connst",
    "no-state",
    "grid-following",
    "derated",
    "model-120",
    "model-124",
]
LinkQuirk = Literal["slow-gateway", "deaf-after-connect", "late-after-connect", "line-echo"]
Quirk = Literal["no-function-6", "whole-points", "wrong-echo", "dead-timer"] | LinkQuirk | SunSpecQuirk
_TRANSPORTS = {
    "slow-gateway": ("tcp",),
    "deaf-after-connect": ("tcp", "rtu-tcp"),
    "late-after-connect": ("tcp", "rtu-tcp"),
    "line-echo": ("rtu", "rtu-tcp"),
}


class Response(Section):
    """How an inverter follows its setpoints and reports. These can change in mid-run.

    A setpoint is scaled, rounded, delayed, ramped and lagged, in that order. Frequency stands for P, and voltage for Q,
    through the plant file's droop. `trace.csv` shows the setpoint after the delay. The controller's site file is told
    none of this.
    """

    # What it takes a P setpoint for, over what its profile says: −1 is the wrong sign. For a frequency, it scales the
    # offset from nominal.
    p_scale: float = Field(1.0, ge=-1e6, le=1e6)
    q_scale: float = Field(1.0, ge=-1e6, le=1e6)  # the same for Q or a voltage
    # It rounds to this part of the rating, on an axis with no step of its own, and still reads back what was written.
    step_pct: float | None = Field(None, ge=1e-6, le=100)
    step_hz: float | None = Field(None, ge=1e-6, le=5)  # the step of its frequency
    step_v: float | None = Field(None, ge=1e-6, le=1e5)  # the step of its voltage, line to line
    delay_s: float = Field(0.02, ge=0, le=10)  # the dead time from a write to the start of its effect
    delay_sigma_s: float = Field(0.002, ge=0, le=1)  # that time's standard deviation
    ramp_pct_per_s: float | None = Field(None, gt=0, le=1e6)  # the fastest change, of the rating
    ramp_hz_per_s: float | None = Field(None, gt=0, le=1e6)  # the same in frequency; the slower ramp holds
    ramp_v_per_s: float | None = Field(None, gt=0, le=1e9)  # the same in voltage
    # the time constants of one or two first-order lags in series
    lags_s: tuple[Annotated[float, Field(ge=0, le=60)], ...] = Field((), max_length=2)
    refresh_s: float = Field(0.0, ge=0, le=60)  # its readings are renewed this often, on a clock of its own
    window_s: float = Field(0.0, ge=0, le=60)  # they are means over this time, or else over 32 ms
    reading_scale: float = Field(1.0, ge=-1e6, le=1e6)  # its P and Q readings, over the truth
    # When commands stop, it returns to its own setpoints. With "latch" it also refuses setpoints from then on, with
    # exception 4. With "trip" it latches and disconnects.
    on_timeout: Literal["revert", "latch", "trip"] = "revert"
    latch_s: float | None = Field(None, gt=0, le=1e6)  # how long a fault stays latched; by default, until a reboot
    revert_pct_per_s: float = Field(50.0, ge=1, le=1e6)  # the ramp back to its own setpoints, of the rating

    @property
    def stated_refresh_s(self) -> float:
        """What an engineer would put in the site file, from this inverter's data sheet."""
        return max(self.refresh_s, self.window_s, MEASURING_WINDOW_S)


class RealDevice(Section):
    """A real inverter's controller, which takes the place of the emulated firmware. It runs in real time only.

    **The bench passes setpoints on to it, so disconnect its power stage.** The inverter's `profile` is its register
    map, which must show the setpoints in force.
    """

    url: Url  # its Modbus address, written as in a site file; several units may share one
    unit: int = Field(1, ge=0, le=255)  # its Modbus unit number
    name: str = Field("", max_length=120)  # for the report, beside what the device says of itself
    poll_s: float = Field(0.02, ge=0.005, le=1)  # how often the bench reads it back, and feeds it
    # Holding registers that take the plant's `p`, `q`, `frequency` and `voltage`, written as a profile's readings are.
    feed: Quantities = Quantities()


class InverterModel(Response):
    """An emulated inverter. It follows any profile, and shows its plant's `battery` in that profile's registers."""

    profile: str = "akooc"  # a built-in name, or a path from the file that gives it
    # "rtu" is served on a pseudo-terminal, with wire time added. "rtu-tcp" is a converter with a line behind it.
    transport: Literal["tcp", "rtu", "rtu-tcp"] = "tcp"
    bus: str | None = None  # inverters that name the same one share a line or gateway; by default only RTU ones share
    baud: int = Field(115200, ge=300, le=4_000_000)  # the line's speed
    parity: Literal["N", "E", "O"] = "N"  # the line's parity
    serial_port: str | None = None  # a real port to serve RTU on, in place of a pty
    controller_port: str | None = None  # the controller's end of that line, or else `/dev/ttyUSB0`
    command_timeout_s: float | None = Field(None, ge=0.05, le=60)  # its reversion time, or else the profile's
    # a setpoint that comes sooner is refused as busy; by default, the profile's
    min_interval_s: float | None = Field(None, ge=0, le=60)
    request_gap_s: float | None = Field(None, ge=0, le=5)  # the same for any request
    adds_own_power: bool = False  # a setpoint is a change to its present power, as in one reading of the paper
    quirks: tuple[Quirk, ...] = ()  # odd behaviours of real devices, which the page on devices explains
    device: RealDevice | None = None  # a real one in the loop

    def check_quirks(self, name: str, profile: Profile) -> None:
        for quirk in self.quirks:
            if self.transport not in (fitting := _TRANSPORTS.get(quirk, (self.transport,))):
                needs = " or ".join(fitting)
                raise InputError(f"inverters.quirks: '{quirk}' needs the transport {needs}, which {name} has not")
            if quirk in get_args(SunSpecQuirk) and not profile.sunspec:
                raise InputError(f"inverters.quirks: '{quirk}' needs a SunSpec profile, and {name} has none")


class InverterBench(InverterModel):
    der: dict[str, InverterModel] = Field(default_factory=dict)  # what differs for one DER, by its name
    # The DER whose "islanded" bit is the site's permissive. In a map that has none, it is bit 0 of register 65000.
    permissive: str | None = None

    def of(self, name: str) -> InverterModel:
        keys = {key: getattr(self, key) for key in InverterModel.model_fields}
        if own := self.der.get(name):
            keys |= {key: getattr(own, key) for key in own.model_fields_set}
        return InverterModel.model_construct(**keys)

    def problems(self, spec: PlantSpec) -> Iterator[str]:
        ders = spec.names("der")
        for key, name in (*((f"der.{name}", name) for name in self.der), ("permissive", self.permissive)):
            if name is not None and name not in ders:
                yield f"inverters.{key}: the plant has no DER named '{name}'{nearest(name, ders)}"
