"""Random mixes of faults and orders: a suite's `[random]` table, and drawing from it."""

import random
from collections.abc import Sequence
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.toml import Section, validate
from edge.site.service_tables import OrderSettings
from hil import faults as fault_kinds
from hil.faults.base import ALL, Fault
from hil.scenario.equipment import fault_targets
from hil.scenario.file import Scenario

MAX_MIXES = 100_000
MAX_FAULTS_IN_A_MIX = 12
EVERY_DEVICE = 0.2  # the chance that a fault of a PMU, a link, a meter or an inverter hits them all


class Mixes(Section):
    """Adds a random mix of faults to each scenario's own. Each pair is a range to draw from.

    All faults of a mix overlap in time. The first takes each kind in turn, so even a short campaign covers them all. A
    fault of a PMU, a link, a meter or an inverter hits them all one time in five. Each mix has its own seed for noise,
    and does not depend on how many are drawn.

    An order sets the frequency, the voltage, shadow mode, or a DER's service, power or share. It is given within
    `start_s`, and stands to the end. Its value is any that a site allows by default, and a share is from ¼ to 4.
    """

    mixes: int = Field(ge=1, le=MAX_MIXES)  # how many
    seed: int = Field(0, ge=0)  # another seed gives other mixes
    kinds: tuple[str, ...] = ()  # the kinds of fault; by default, all that the plant has a target for
    faults: tuple[int, int] = (1, 4)  # how many in a mix, up to 12
    orders: tuple[NonNegativeInt, NonNegativeInt] = (0, 0)  # how many orders besides, up to 12
    start_s: tuple[NonNegativeFloat, NonNegativeFloat] = (1.0, 1.5)  # when each begins
    overlap_s: tuple[PositiveFloat, PositiveFloat] = (0.05, 2.0)  # how long each lasts after the last one has begun
    permanent: float = Field(0.25, ge=0, le=1)  # the chance that a fault lasts to the end of the run
    # Replaces a kind's own range, as in `severity.link-delay.delay_s = [0.05, 0.3]`.
    severity: dict[str, dict[str, tuple[float, float]]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        kinds = fault_kinds.KINDS
        ranges = {key: getattr(self, key) for key in ("faults", "orders", "start_s", "overlap_s")}
        ranges |= {f"severity.{kind}.{k}": pair for kind, own in self.severity.items() for k, pair in own.items()}
        problems = [f"{key}: write [least, most]" for key, (low, high) in ranges.items() if low > high]
        if self.faults[0] < 1 or self.faults[1] > MAX_FAULTS_IN_A_MIX:
            problems.append(f"faults: a mix has from 1 to {MAX_FAULTS_IN_A_MIX} faults")
        if self.orders[1] > MAX_FAULTS_IN_A_MIX:
            problems.append(f"orders: a mix has at most {MAX_FAULTS_IN_A_MIX} orders")
        problems += [
            f"{key}: no fault is named '{name}'{nearest(name, kinds)}"
            for key, names in (("kinds", self.kinds), ("severity", self.severity))
            for name in names
            if name not in kinds
        ]
        problems += [f"kinds: '{k}' cannot be drawn at random" for k in self.kinds if k in kinds and not kinds[k].drawn]
        for kind in self.severity.keys() & kinds.keys():
            for end in (0, 1):
                try:
                    ends = {key: pair[end] for key, pair in self.severity[kind].items()}
                    validate(kinds[kind], {"start_s": 0, **ends}, f"severity.{kind}")
                except InputError as error:
                    problems.append(str(error))
        if problems:
            raise ValueError("\n".join(dict.fromkeys(problems)))
        return self


def targets_by_kind(scenario: Scenario) -> dict[str, Sequence[str]]:
    """Of the kinds that can be drawn, and that the plant has a target for."""
    targets = {
        name: (ALL,) if kind.aimed_at == "site" else fault_targets(kind, scenario.spec, scenario.instruments)
        for name, kind in fault_kinds.KINDS.items()
        if kind.drawn
    }
    targets["battery-figures"] = tuple(der.name for der in scenario.spec.ders if der.battery)
    return {name: found for name, found in targets.items() if found}


def draw_mixes(settings: Mixes, scenario: Scenario, numbers: range) -> list[list[dict[str, Any]]]:
    """The `[[fault]]` tables of each mix. A mix depends on its number, and not on how many are drawn."""
    known, targets = fault_kinds.KINDS, targets_by_kind(scenario)
    if settings.start_s[1] >= scenario.duration_s:
        raise InputError(f"random.start_s: {scenario.name} ends at {scenario.duration_s:g} s, before the latest start")
    if aimless := [name for name in settings.kinds if name not in targets]:
        raise InputError(f"random.kinds: the plant of {scenario.name} has no target for {', '.join(aimless)}")
    names = sorted(settings.kinds or targets)

    def draw(number: int) -> list[dict[str, Any]]:
        rng = random.Random(f"{settings.seed}/{number}")
        # Taking the first kind in turn makes even a short campaign cover them all.
        chosen = [names[number % len(names)], *rng.choices(names, k=rng.randint(*settings.faults) - 1)]
        starts = [round(rng.uniform(*settings.start_s), 3) for _ in chosen]
        tables = []
        for name, start_s in zip(chosen, starts, strict=True):
            table: dict[str, Any] = {"kind": name}
            if known[name].aimed_at != "site":
                everywhere = known[name].where != "plant" and rng.random() < EVERY_DEVICE
                table["target"] = ALL if everywhere else rng.choice(targets[name])
            table["start_s"] = start_s
            if rng.random() >= settings.permanent:
                table["duration_s"] = max(0.001, round(max(starts) - start_s + rng.uniform(*settings.overlap_s), 3))
            tables.append(table | _draw_settings(known[name], settings.severity.get(name, {}), rng))
        return tables

    return [draw(number) for number in numbers]


def draw_orders(settings: Mixes, scenario: Scenario, number: int) -> list[dict[str, Any]]:
    """The `[[order]]` tables of one mix. One DER gets none, since one must be left to follow the load."""
    rng, spec, allowed = random.Random(f"{settings.seed}/{number}/orders"), scenario.spec, OrderSettings()
    ders, tables = rng.sample(spec.ders, len(spec.ders) - 1), []
    for _ in range(rng.randint(*settings.orders)):
        choices: dict[str, Any] = {
            "frequency_hz": round(rng.uniform(*allowed.frequency_range_hz(spec.nominal_hz)), 2),
            "voltage_pu": round(rng.uniform(allowed.voltage_min_pu, allowed.voltage_max_pu), 3),
            "mode": "shadow",
        }
        if ders:
            der = rng.choice(ders)
            low = -der.rating_kva if der.p_min_kw is None else der.p_min_kw
            high = der.rating_kva if der.p_max_kw is None else der.p_max_kw
            choices[f"der.{der.name}.in_service"] = False
            choices[f"der.{der.name}.p_kw"] = min(max(round(rng.uniform(low, high), 1), low), high)
            choices[f"der.{der.name}.share"] = round(4 ** rng.uniform(-1, 1), 2)
        key = rng.choice(list(choices))
        tables.append({"at_s": round(rng.uniform(*settings.start_s), 3), key: choices[key]})
    return tables


def _draw_settings(kind: type[Fault], own: dict[str, tuple[float, float]], rng: random.Random) -> dict[str, Any]:
    """Numbers come from their range of severity, and each flag or choice takes any of its values."""
    ranges, drawn = kind.severity | own, dict[str, Any]()
    for key, field in kind.model_fields.items():
        if key in ranges:
            low, high = ranges[key]
            value = min(max(float(f"{rng.uniform(low, high):.4g}"), low), high)
            drawn[key] = round(value) if field.annotation is int else value
        elif field.annotation is bool:
            drawn[key] = rng.random() < 0.5
        elif get_origin(field.annotation) is Literal and key != "kind":
            drawn[key] = rng.choice(get_args(field.annotation))
    return drawn
