"""Where a SunSpec device states its ratings, its settings and its battery."""

from contextlib import suppress
from dataclasses import replace

from firmware_bridge.modbus.points import Flag, Point
from firmware_bridge.modbus.register_map import Limit
from firmware_bridge.modbus.sunspec_models import Chain

# A field of `Capability`, the points whose product gives it, and its gates: a point that is not 0, or one bit of it.
# A device without storage reads 0 in its storage points, which limits neither its output nor anything else.
_SOURCES = (
    ("apparent_va", "702.VAMaxRtg", "702.VAMaxRtg"),
    ("apparent_va", "702.VAMax", "702.VAMax"),
    ("inject_var", "702.VarMaxInjRtg", ""),
    ("inject_var", "702.VarMaxInj", ""),
    ("absorb_var", "702.VarMaxAbsRtg", ""),
    ("absorb_var", "702.VarMaxAbs", ""),
    ("discharge_w", "702.WMaxRtg", "702.WMaxRtg"),
    ("discharge_w", "702.WMax", ""),
    ("discharge_w", "704.WMaxLimPct% 702.WMax", "704.WMaxLimPctEna:0"),
    ("discharge_w", "704.WMaxLimPct% 702.WMaxRtg", "704.WMaxLimPctEna:0 702.WMaxRtg"),
    ("discharge_w", "702.WDisChaRteMaxRtg", "702.WDisChaRteMaxRtg"),
    ("discharge_w", "702.WDisChaRteMax", "702.WDisChaRteMaxRtg"),
    ("discharge_w", "802.WDisChaRteMax", "802.WHRtg"),
    ("discharge_w", "802.ADisChaMax 802.V", "802.WHRtg"),
    ("discharge_w", "124.OutWRte% 124.WChaMax", "124.StorCtl_Mod:1 124.WChaMax"),
    ("charge_w", "702.WChaRteMaxRtg", ""),
    ("charge_w", "702.WChaRteMax", ""),
    ("charge_w", "802.WChaRteMax", ""),
    ("charge_w", "802.AChaMax 802.V", ""),
    ("charge_w", "124.WChaMax", ""),
    ("charge_w", "124.InWRte% 124.WChaMax", "124.StorCtl_Mod:0"),
    ("soc_pct", "802.SoC", "802.WHRtg"),
    ("soc_pct", "713.SoC", "713.SoC"),
    ("soc_pct", "713.SoC", "713.WHRtg!"),
    ("soc_pct", "124.ChaState", "124.WChaMax"),
    ("soc_min_pct", "802.SoCMin", "802.WHRtg"),
    ("soc_max_pct", "802.SoCMax", "802.SoCMax"),
    ("energy_wh", "802.WHRtg", "802.WHRtg"),
    ("energy_wh", "713.WHRtg", "713.WHRtg"),
)


def limits(chain: Chain) -> tuple[Limit, ...]:
    """Those of `_SOURCES` that the device has. "%" marks a percentage, and "!" a gate that must be implemented."""
    points = {
        f"{model}.{name}": point for model in (124, 702, 704, 713, 802) for name, point in chain.points(model).items()
    }

    def factor(text: str) -> Point:
        return replace(points[text[:-1]], scale=0.01) if text.endswith("%") else points[text]

    def gates(text: str) -> list[Flag]:
        name, _, bit = text.partition(":")
        point = points[name.rstrip("!")]
        not_zero = Flag(point, values=(0, 0xFFFF) if bit or name.endswith("!") else (0,), invert=True)
        return [not_zero, Flag(point, bit=int(bit))] if bit else [not_zero]

    found = []
    for name, factors, conditions in _SOURCES:
        with suppress(KeyError):
            flags = [flag for text in conditions.split() for flag in gates(text)]
            found.append(Limit(name, tuple(map(factor, factors.split())), tuple(flags)))
    return tuple(found)
