"""What a commissioning check found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from firmware_bridge.modbus.inverters import Capability

REACHABILITY = "reachability"
COARSE_HZ = 0.05  # a register's step that is too coarse to steer on
PROFILE_FIX = "compare the profile's address base, type, word order and scale with the maker's register map"


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    result: Literal["pass", "warn", "fail", "skip"]
    detail: str
    fix: str | None = None
    measured: dict[str, dict[str, float]] | None = None  # by the active test: each figure's value and error


def passed(check: str, detail: str) -> Finding:
    return Finding(check, "pass", detail)


def warned(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "warn", detail, fix)


def failed(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "fail", detail, fix)


def skipped(check: str, why: str, fix: str | None = None) -> Finding:
    """It could not be judged, which is not a pass."""
    return Finding(check, "skip", why, fix)


def power_words(power_va: complex) -> str:
    reactive = "" if math.isnan(power_va.imag) else f" and {power_va.imag / 1000:.1f} kvar"
    return f"{power_va.real / 1000:.1f} kW{reactive}"


def any_failed(findings: Iterable[Finding]) -> bool:
    return any(finding.result == "fail" for finding in findings)


def capability_words(stated: Capability) -> str:
    sizes = (
        ("discharge", stated.discharge_w, "kW"),
        ("charge", stated.charge_w, "kW"),
        ("inject", stated.inject_var, "kvar"),
        ("absorb", stated.absorb_var, "kvar"),
        ("in all", stated.apparent_va, "kVA"),
    )
    words = [f"{what} {size / 1000:.4g} {unit}" for what, size, unit in sizes if math.isfinite(size)]
    return ", ".join(words + ([] if stated.soc_pct is None else [f"battery at {stated.soc_pct:.3g} %"]))
