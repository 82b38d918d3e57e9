"""The `[inverters]` table of a plant or a scenario."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from akooc._files.builtin import builtin_files, locate
from akooc._files.toml import Section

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
Quirk = Literal["no-function-6", "whole-points", "wrong-echo"] | LinkQuirk | SunSpecQuirk


class Response(Section):
    """How an inverter follows its setpoints and reports. These can change in mid-run."""

    p_scale: float = Field(1.0, ge=-1e6, le=1e6)  # true over the profile's; also of a frequency's offset from nominal
    q_scale: float = Field(1.0, ge=-1e6, le=1e6)  # and of a voltage's
    step_pct: float | None = Field(None, ge=1e-6, le=100)  # of the rating, for an axis without a step below
    step_hz: float | None = Field(None, ge=1e-6, le=5)
    step_v: float | None = Field(None, ge=1e-6, le=1e5)  # line to line
    delay_s: float = Field(0.02, ge=0, le=10)  # from a write to the start of its effect
    delay_sigma_s: float = Field(0.002, ge=0, le=1)
    ramp_pct_per_s: float | None = Field(None, gt=0, le=1e6)  # of the rating
    ramp_hz_per_s: float | None = Field(None, gt=0, le=1e6)
    ramp_v_per_s: float | None = Field(None, gt=0, le=1e9)
    lags_s: tuple[Annotated[float, Field(ge=0, le=60)], ...] = Field((), max_length=2)  # time constants, in series
    refresh_s: float = Field(0.0, ge=0, le=60)  # of its readings
    reading_scale: float = Field(1.0, ge=-1e6, le=1e6)  # of P and Q, over what the profile says
    on_timeout: Literal["revert", "latch", "trip"] = "revert"
    latch_s: float | None = Field(None, gt=0, le=1e6)  # until the fault is cleared; None: until a reboot
    revert_pct_per_s: float = Field(50.0, ge=1, le=1e6)  # of the rating


class InverterModel(Response):
    profile: str = "akooc"
    transport: Literal["tcp", "rtu", "rtu-tcp"] = "tcp"
    bus: str | None = None  # devices that name the same one share it; by default only RTU devices share
    baud: int = Field(115200, ge=300, le=4_000_000)
    parity: Literal["N", "E", "O"] = "N"
    serial_port: str | None = None  # a real port to serve RTU on, in place of a pty
    controller_port: str | None = None  # the controller's end of that line
    command_timeout_s: float | None = Field(None, ge=0.05, le=60)  # None: the profile's
    min_interval_s: float | None = Field(None, ge=0, le=60)  # None: the profile's
    request_gap_s: float | None = Field(None, ge=0, le=5)
    adds_own_power: bool = False  # the paper's (5) inside the inverter: a setpoint is a change to its present power
    quirks: tuple[Quirk, ...] = ()

    def _found_beside(self, path: Path) -> Self:
        if self.profile in builtin_files("profiles"):
            return self
        return self.model_copy(update={"profile": str(locate("profiles", self.profile, beside=path).resolve())})


class InverterBench(InverterModel):
    der: dict[str, InverterModel] = Field(default_factory=dict)
    permissive: str | None = None  # the DER whose "islanded" register bit is the site's permissive

    def of(self, name: str) -> InverterModel:
        own = self.der.get(name, InverterModel())
        return InverterModel(
            **{key: getattr(own if key in own.model_fields_set else self, key) for key in InverterModel.model_fields}
        )

    def beside(self, path: Path) -> Self:
        """With profile paths resolved against the scenario file. Raises InputError for one that is missing."""
        ders = {name: model._found_beside(path) for name, model in self.der.items()}
        return self._found_beside(path).model_copy(update={"der": ders})
