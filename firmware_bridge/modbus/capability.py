"""Reading what a device can give. It changes slowly, so it is read less often than the rest.

About once a second the driver reads what an inverter says that it can give. The controller keeps P* and Q* within the
lowest of these limits, even where the site file allows more, and passes the rest to the other inverters. The limits and
the state of charge are recorded.

- SunSpec 702. Limits: The ratings and settings for W, charge, discharge, vars and VA; `WMaxLimPct` of 704, while it is
  on.
- SunSpec 802. Limits: The rates in watts; the live currents times the battery's voltage. State of charge: `SoC`, with
  its range and the capacity.
- SunSpec 713. State of charge: `SoC`, and the capacity.
- SunSpec 124. Limits: `WChaMax`; and `InWRte` and `OutWRte` as percentages of it, while they are on. State of charge:
  `ChaState`.
- A profile. Limits: `[limits]`. State of charge: `soc`.

A battery's DC limit is taken as the inverter's AC limit, with no allowance for losses or for PV on its DC side. To
ignore what a SunSpec device states, copy the profile and set `limits = false` in `[sunspec]`.
"""

import math

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.points import Registers, fetch, first_address
from firmware_bridge.modbus.register_map import RegisterMap

EVERY_S = 1.0
EVERY_POLLS = 4  # and no more often than this, which matters on a slow line


class CapabilityReader:
    def __init__(self) -> None:
        self.capability: Capability | None = None
        self._registers: Registers = {}
        self._due_at, self._polls = -math.inf, 0

    def poll(self, found: RegisterMap, polled: Registers, first: bool, now: float) -> Conversation[None]:
        """A device that refuses or ignores these reads stays in control, within the limits that it last stated."""
        self._polls += 1
        if not found.limits or (found.has_limits and not found.has_limits.decode(polled)):
            self.capability = None
            return
        if not first and (now < self._due_at or self._polls < EVERY_POLLS):
            return
        registers = self._registers
        for request in found.reads(point for limit in found.limits for point in limit.points):
            try:
                yield from fetch([request], registers)
            except Failure as failure:
                if failure.kind in ("broken", "expired"):
                    raise
                for address in range(request.size) if failure.absent else ():
                    registers.pop(first_address(request) + address, None)
        self._due_at, self._polls = now + EVERY_S, 0
        self.capability = _stated(found, registers)


def _stated(found: RegisterMap, registers: Registers) -> Capability | None:
    """Of several sources, the lowest limit counts, and the first figure of the battery."""
    stated: dict[str, float] = {}
    for limit in found.limits:
        try:
            gated = all(gate.decode(registers) for gate in limit.gates)
            value = math.prod(point.decode(registers) for point in limit.factors)
        except KeyError:  # its read was refused
            continue
        if not gated or not math.isfinite(value):
            continue
        if limit.name.endswith(("_w", "_var", "_va")):
            stated[limit.name] = min(max(value, 0.0), stated.get(limit.name, math.inf))
        elif 0 <= value <= (100.5 if limit.name.endswith("_pct") else math.inf):
            stated.setdefault(limit.name, value)
    return Capability(**stated) if stated else None
