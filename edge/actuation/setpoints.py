"""What each inverter is sent in each mode, with no bump on the way into control or out of it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from edge.actuation.limits import Limits
from edge.laws.protocol import Observation, Proposal
from edge.sensing.measurements import Powers, Snapshot
from edge.site.file import Site
from edge.site.fleet import Flags, Floats
from firmware_bridge.modbus.inverters import InverterStatus, Setpoint

_QUICKEST_DOUBLING_S = 0.05
_LOAD_STEP = 0.1  # of the fleet's rating, in one cycle
_LEFT_AHEAD = 0.02  # of a DER's rating; more than a register's rounding
_LANDING_S = 0.2  # the last setpoint of a ramp is repeated for this long, so that one lost write does not matter


class Output:
    def __init__(self, site: Site) -> None:
        count = len(site.ders)
        self._fleet = site.fleet()
        self._base_va = site.base_va
        self._limits = Limits(site)
        self._writes = site.control.mode == "control"
        self._slew = self._fleet.rating * site.safety.slew_pct_per_s / 100
        self._ramp = np.minimum(self._fleet.rating * site.safety.ramp_pct_per_s / 100, self._slew)
        self._fallback: Powers = np.array([complex(d.fallback_p_kw, d.fallback_q_kvar) for d in site.ders])
        self._fallback *= 1000 / site.base_va
        self._last = self._fallback.copy()
        self._inferred = self._fallback.copy()
        self._rate = self._ramp.copy()  # per second; it grows from the ramp to the slew after a DER is taken over
        self._doubling_s = np.full(count, _QUICKEST_DOUBLING_S)
        self._landed_s = np.zeros(count)
        self._unseen_s = np.zeros(count)
        self._hold_s = site.safety.hold_s
        self._load_p = math.nan
        self._load_step = _LOAD_STEP * self._fleet.rating.sum()
        self.engaged: Flags = np.zeros(count, dtype=bool)  # the DERs that are getting setpoints

    def in_force(self, inverters: Sequence[InverterStatus]) -> Powers:
        """The last setpoint sent; or else the one read back from the device; or else the one its droop implies."""
        powers = self._last.copy()
        for i, (status, engaged) in enumerate(zip(inverters, self.engaged.tolist(), strict=True)):
            if not (engaged and self._writes):
                known = status.setpoint if status.online else None
                power = complex(known.p_w, known.q_var) / self._base_va if known else cmath.nan
                powers[i] = power if cmath.isfinite(power) else self._inferred[i]
        return powers

    def infer(self, snapshot: Snapshot) -> None:
        """Keep track of what the droop law says of the setpoints, for devices that cannot be asked."""
        if self._writes and self.engaged.all():
            self._inferred = self._last.copy()
            return
        offset = snapshot.rate / self._fleet.frequency_droop + 1j * (snapshot.voltage - 1) / self._fleet.voltage_droop
        implied = self._inferred + 0.5 * (snapshot.power + offset - self._inferred)
        self._inferred = np.where(self.engaged & self._writes, self._last, implied)

    def follow(
        self, proposal: Proposal, observation: Observation, relief: Floats, unseen: Flags, elapsed_s: float
    ) -> None:
        """`relief` is how far to stay toward droop alone. An `unseen` DER is held, and then falls back by itself."""
        wanted = proposal.p + 1j * proposal.q
        wanted = wanted + relief * (self._fallback - wanted)
        # A gentle start keeps the controller from causing a step. It is no reason to be slow in answering one.
        last_p, self._load_p = self._load_p, float(observation.p.sum())
        if abs(self._load_p - last_p) > self._load_step:
            self._rate = self._slew.copy()
        if (joining := observation.controlled & (~self.engaged | (self._unseen_s > self._hold_s))).any():
            self._engage(joining, observation)
        self._last = self._limits.apply(
            wanted, self._last, self._rate * elapsed_s, observation.controlled, observation.island
        )
        self._rate = np.minimum(self._rate * np.exp2(elapsed_s / self._doubling_s), self._slew)
        self._unseen_s = (self._unseen_s + elapsed_s) * unseen
        if unseen.any():
            self._land(self._unseen_s > self._hold_s, elapsed_s, observation.pace_s)
        else:
            self._landed_s[:] = 0.0

    def retreat(self, elapsed_s: float, pace_s: Floats) -> None:
        """Ramp to the setpoints of droop alone, and then stop writing."""
        self._land(np.ones_like(self.engaged), elapsed_s, pace_s)
        self._rate, self._load_p = self._ramp.copy(), math.nan

    def drop(self, elapsed_s: float, inverters: Sequence[InverterStatus]) -> None:
        """Go to droop alone at full speed: raised setpoints pull a DER at its current limit out of step.

        One that was released with a raised setpoint, and answers again, is brought down without waiting to rejoin.
        """
        ahead = self.in_force(inverters).real - _LEFT_AHEAD * self._fleet.rating
        self._toward_droop(self._slew * elapsed_s)
        online = np.array([status.online for status in inverters])
        self.engaged = self.engaged | (online & (ahead > self._last.real) & self._writes)

    def release(self, ders: Flags | bool) -> None:
        """Send these DERs nothing, so that they revert by themselves."""
        self.engaged = self.engaged & np.logical_not(ders)

    def setpoints(self) -> tuple[Setpoint | None, ...]:
        return tuple(
            Setpoint(power.real, power.imag) if engaged else None
            for power, engaged in zip((self._last * self._base_va).tolist(), self.engaged.tolist(), strict=True)
        )

    def _land(self, ders: Flags, elapsed_s: float, pace_s: Floats) -> None:
        landed = self._toward_droop(self._ramp * elapsed_s * ders) & ders
        self._landed_s = np.where(landed, self._landed_s + elapsed_s, 0.0)
        self.release(self._landed_s > _LANDING_S + elapsed_s + pace_s)

    def _toward_droop(self, step: Floats) -> Flags:
        """Say which DERs have arrived. A straight line between two points inside the limits stays inside them."""
        gap = self._fallback - self._last
        arrived = np.abs(gap) <= step
        self._last = np.where(arrived, self._fallback, self._last + gap * step / np.where(arrived, 1.0, np.abs(gap)))
        return arrived

    def _engage(self, joining: Flags, observation: Observation) -> None:
        """Start from the setpoint in force. The further a DER has to go, the longer it stays near the slow ramp."""
        off_frequency = np.abs(observation.angle_step.mean() / observation.elapsed_s) / self._fleet.frequency_droop
        way = np.where(np.isinf(self._fleet.angle_tau_s), off_frequency, 0.0)
        off_voltage = np.abs(observation.voltage.mean() - 1) / self._fleet.voltage_droop
        way = np.maximum(way, np.where(self._fleet.voltage_tau_s > 0, 0.0, off_voltage))
        if self.engaged.any():
            power = observation.p + 1j * observation.q
            share = self._fleet.rating * power.sum() / self._fleet.rating.sum()
            way = np.maximum(way, np.abs(share - power))
        for i in np.flatnonzero(joining):
            self._last[i] = complex(observation.p_set[i], observation.q_set[i])
            self._rate[i] = self._ramp[i]
            self._doubling_s[i] = math.hypot(_QUICKEST_DOUBLING_S, way[i] / self._ramp[i] / 2)
        self.engaged = self.engaged | joining
