"""What a commissioning check found."""

from dataclasses import dataclass
from typing import Literal

REACHABILITY = "reachability"


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    result: Literal["pass", "warn", "fail", "skip"]
    detail: str
    fix: str | None = None


def passed(check: str, detail: str) -> Finding:
    return Finding(check, "pass", detail)


def warned(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "warn", detail, fix)


def failed(check: str, detail: str, fix: str) -> Finding:
    return Finding(check, "fail", detail, fix)


def skipped(check: str, why: str) -> Finding:
    """It could not be judged, which is not a pass."""
    return Finding(check, "skip", why)


def power_words(power_va: complex) -> str:
    return f"{power_va.real / 1000:.1f} kW and {power_va.imag / 1000:.1f} kvar"
