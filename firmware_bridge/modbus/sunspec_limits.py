"""Where a SunSpec device states its ratings, its settings and its battery."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from firmware_bridge.modbus.points import Flag, Point
from firmware_bridge.modbus.register_map import Limit
from firmware_bridge.modbus.sunspec_models import Chain

# A field of `Capability`; the points whose product gives it, where "%" marks a percentage; the point that must be above
# 0 for a 0 to be meant, since many devices read 0 for what they do not state; and any bit that switches it on.
_OF_THE_INVERTER = (
    ("apparent_va", "702.VAMaxRtg", "702.VAMaxRtg"),
    ("apparent_va", "702.VAMax", "702.VAMax"),
    ("inject_var", "702.VarMaxInjRtg", "702.VarMaxInjRtg"),
    ("inject_var", "702.VarMaxInj", "702.VarMaxInjRtg"),
    ("absorb_var", "702.VarMaxAbsRtg", "702.VarMaxAbsRtg"),
    ("absorb_var", "702.VarMaxAbs", "702.VarMaxAbsRtg"),
    ("discharge_w", "702.WMaxRtg", "702.WMaxRtg"),
    ("discharge_w", "702.WMax", "702.WMaxRtg"),
    ("discharge_w", "704.WMaxLimPct% 702.WMax", "702.WMaxRtg", "704.WMaxLimPctEna:0"),
    ("discharge_w", "704.WMaxLimPct% 702.WMaxRtg", "702.WMaxRtg", "704.WMaxLimPctEna:0"),
    ("discharge_w", "702.WDisChaRteMaxRtg", "702.WDisChaRteMaxRtg"),
    ("discharge_w", "702.WDisChaRteMax", "702.WDisChaRteMaxRtg"),
    ("discharge_w", "124.OutWRte% 124.WChaMax", "124.WChaMax", "124.StorCtl_Mod:1"),
    ("charge_w", "702.WChaRteMaxRtg", "702.WChaRteMaxRtg"),
    ("charge_w", "702.WChaRteMax", "702.WChaRteMaxRtg"),
    ("charge_w", "124.WChaMax", "124.WChaMax"),
    ("charge_w", "124.InWRte% 124.WChaMax", "124.WChaMax", "124.StorCtl_Mod:0"),
    ("soc_pct", "713.SoC", "713.WHRtg"),
    ("soc_pct", "124.ChaState", "124.WChaMax"),
    ("soc_min_pct", "124.MinRsvPct", "124.WChaMax"),
    ("energy_wh", "713.WHRtg", "713.WHRtg"),
)
_OF_A_BANK = (  # in model 802
    ("discharge_w", "WDisChaRteMax", "WDisChaRteMax"),
    ("discharge_w", "ADisChaMax V", "V"),
    ("charge_w", "WChaRteMax", "WChaRteMax"),
    ("charge_w", "AChaMax V", "V"),
    ("soc_pct", "SoC", "WHRtg"),
    ("soc_min_pct", "SoCMin", "WHRtg"),
    ("soc_min_pct", "SoCRsvMin", "WHRtg"),
    ("soc_max_pct", "SoCMax", "SoCMax"),
    ("soc_max_pct", "SocRsvMax", "SocRsvMax"),
    ("energy_wh", "WHRtg", "WHRtg"),
)
_BANK_IS_OUT = (1, 2, 99)  # its `State`: disconnected, initialising, fault


def limits(chain: Chain) -> tuple[Limit, ...]:
    own = {f"{model}.{name}": point for model in (124, 702, 704, 713) for name, point in chain.points(model).items()}
    found = list(_limits(_OF_THE_INVERTER, own, None))
    for bank in (model.points() for model in chain.models if model.id == 802):
        if "State" in bank:
            found += _limits(_OF_A_BANK, bank, Flag(bank["State"], values=_BANK_IS_OUT, invert=True))
    return tuple(found)


def _limits(rows: Sequence[Sequence[str]], points: Mapping[str, Point], bank: Flag | None) -> Iterator[Limit]:
    """Those of the rows whose points the device has."""

    def factor(text: str) -> Point:
        return replace(points[text[:-1]], scale=0.01) if text.endswith("%") else points[text]

    def flag(text: str) -> Flag:
        name, _, bit = text.partition(":")
        return Flag(points[name], bit=int(bit))

    for name, factors, zero_needs, *switch in rows:
        with suppress(KeyError):
            yield Limit(
                name,
                tuple(map(factor, factors.split())),
                optional=True,
                zero_needs=points[zero_needs],
                switch=flag(*switch) if switch else None,
                by_dc_voltage=factors.endswith(" V"),
                bank=bank,
            )
