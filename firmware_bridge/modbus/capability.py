"""Reading what a device can give. It changes slowly, so it is read less often than the rest.

About once a second the driver reads what an inverter says that it can give. The controller keeps P* and Q* within the
lowest of these limits, even where the site file allows more, and passes the rest to the other inverters. The limits and
the state of charge are recorded.

- SunSpec 702. Limits: The ratings and settings for W, charge, discharge, vars and VA; `WMaxLimPct` of 704, while it is
  on. A rating of 0 is not stated, and a setting of 0 counts only beside a stated rating.
- SunSpec 802. Limits: The rates in watts; the live currents times the battery's voltage. State of charge: `SoC`, with
  its range, its reserves and the capacity. Several banks are added, and their charge is averaged by capacity. One whose
  `State` is disconnected, initialising or faulty gives nothing.
- SunSpec 713. State of charge: `SoC`, and the capacity.
- SunSpec 124. Limits: `WChaMax`; and `InWRte` and `OutWRte` as percentages of it, while they are on. State of charge:
  `ChaState`, and the reserve `MinRsvPct`.
- A profile. Limits: `[limits]`. State of charge: `soc`.

A figure is missing if its read fails, if it reads "no value", or if it is impossible: negative, over 100 %, over 1 GW,
or from a DC voltage outside 0 to 5 kV. In SunSpec, and behind a profile's `present` flag, a device need not have every
figure, so "no value" counts as missing only once that register has had a value.

A battery's DC limit is taken as the inverter's AC limit, with no allowance for losses or for PV on its DC side. To
ignore what a SunSpec device states, copy the profile and set `limits = false` in `[sunspec]`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.points import Flag, Registers, fetch
from firmware_bridge.modbus.register_map import Limit, RegisterMap

EVERY_S = 1.0
EVERY_POLLS = 4  # and no more often than this, which matters on a slow line
HIGHEST_DC_V = 5000.0
_HIGHEST = {"pct": 100.5, "w": 1e9, "var": 1e9, "va": 1e9, "wh": 1e11}  # by a figure's unit

Figures = dict[str, float]  # by the fields of `Capability`


class CapabilityReader:
    def __init__(self) -> None:
        self.capability: Capability | None = None
        self._given: set[Limit] = set()  # these have had a value, so the device has them
        self._due_at, self._polls = -math.inf, 0

    def is_due(self, found: RegisterMap, polled: Registers, first: bool, now: float) -> bool:
        """Call it once after each poll."""
        self._polls += 1
        if not (found.limits and (self._given or _is_present(found, polled))):
            self.capability = None
            return False
        return first or (now >= self._due_at and self._polls >= EVERY_POLLS)

    def read(self, found: RegisterMap, polled: Registers, now: float) -> Conversation[None]:
        """A device that refuses or ignores these reads stays in control."""
        registers: Registers = {}
        failures = []
        for request in found.limit_reads if _is_present(found, polled) else ():
            try:
                yield from fetch([request], registers)
            except Failure as failure:
                if failure.kind in ("broken", "expired"):
                    raise
                failures.append(failure)
        self._due_at, self._polls = now + EVERY_S, 0
        self.capability = self._stated(found, registers, failures, now)

    def _stated(
        self, found: RegisterMap, registers: Registers, failures: Sequence[Failure], now: float
    ) -> Capability | None:
        banks: dict[Flag | None, Figures] = defaultdict(dict)
        problems = []
        for limit in found.limits:
            expected = limit in self._given or not limit.optional
            try:
                value = _value(limit, registers)
                problem = f"{limit.name} has no value"
            except KeyError:
                value, problem = math.nan, str(failures[0]) if failures else "it no longer says that it has limits"
                expected |= not all(failure.absent for failure in failures)
            except ValueError as impossible:
                value, problem, expected = math.nan, f"{limit.name} {impossible}", True
            if value is None or (math.isnan(value) and not expected):
                continue
            if math.isnan(value):
                problems.append(problem)
            else:
                self._given.add(limit)
            _merge(banks[limit.bank], limit.name, value)
        own = banks.pop(None, {})
        stated = _added(banks, registers) if banks else {}
        for name, value in own.items():
            _merge(stated, name, value)
        if found.has_limits and not self._given and not stated:
            stated, problems = {limit.name: math.nan for limit in found.limits}, ["none of its limits has a value"]
        missing = any(map(math.isnan, stated.values()))
        return Capability(**stated, at=now, problem=problems[0] if missing else None) if stated else None


def _is_present(found: RegisterMap, polled: Registers) -> bool:
    return found.has_limits is None or found.has_limits.decode(polled)


def _value(limit: Limit, registers: Registers) -> float | None:
    """None while it is switched off, and NaN for "no value". Raises ValueError for one that is impossible."""
    if limit.switch and math.isnan(limit.switch.point.decode(registers)):
        return math.nan
    if limit.switch and not limit.switch.decode(registers):
        return None
    factors = [point.decode(registers) for point in limit.factors]
    if limit.by_dc_voltage and (factors[1] < 0 or factors[1] > HIGHEST_DC_V):
        raise ValueError(f"rests on a DC voltage of {factors[1]:.4g} V")
    value = math.prod(factors)
    if value < 0 and limit.switch:
        return 0.0  # in model 124, a negative rate demands a flow the other way
    if value < 0:
        raise ValueError(f"is {value:.6g}; if the maker counts it as negative, set invert = true on it in the profile")
    if value > _HIGHEST[limit.name.rpartition("_")[2]]:
        raise ValueError(f"is {value:.6g}, which is impossible")
    if value == 0 and limit.zero_needs and not limit.zero_needs.decode(registers) > 0:
        return math.nan
    return abs(value)  # an inverted 0 is -0.0


def _merge(figures: Figures, name: str, value: float) -> None:
    """The first charge or capacity that has a value counts, and the narrowest limit. A missing limit may be that."""
    other = figures.setdefault(name, value)
    if name in ("soc_pct", "energy_wh"):
        figures[name] = value if math.isnan(other) else other
    elif math.isnan(value + other):
        figures[name] = math.nan
    else:
        figures[name] = max(value, other) if name == "soc_min_pct" else min(value, other)


def _added(banks: dict[Flag | None, Figures], registers: Registers) -> Figures:
    """Banks in parallel. Each key is the flag that says that the bank is connected."""
    connected = [
        figures
        for flag, figures in banks.items()
        if not (flag and flag.point.address in registers and not flag.decode(registers))
    ]
    total: Figures = {}
    for name in ("charge_w", "discharge_w"):
        if (size := sum(figures.get(name, math.inf) for figures in connected)) != math.inf:
            total[name] = float(size)
    counted = connected or list(banks.values())
    energies = [figures.get("energy_wh", math.nan) for figures in counted]
    if all("energy_wh" in figures for figures in counted):
        total["energy_wh"] = sum(energies)
    weights = energies if sum(energies) > 0 else [1.0] * len(counted)
    for name in ("soc_pct", "soc_min_pct", "soc_max_pct"):
        stated = [(figures[name], weight) for figures, weight in zip(counted, weights, strict=True) if name in figures]
        if stated:
            total[name] = sum(value * weight for value, weight in stated) / sum(weight for _, weight in stated)
    return total
