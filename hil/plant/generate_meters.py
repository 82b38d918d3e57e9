"""Takes a random microgrid's PMUs away, and measures it over Modbus."""

import random

from hil.plant.draws import Tables

FINE = (
    "janitza-umg",
    "siemens-pac",
    "eastron-sdm630",
    "abb-b23",
    "accuenergy-acuvim-ii",
    "schneider-iem3000",
    "sunspec-meter",
)
COARSE = "carlo-gavazzi-em340"  # in frequency
GENSETS = ("deif-agc-150", "deep-sea-gencomm", "comap-template")


def metered(dice: random.Random, tables: Tables) -> Tables:
    """Its `[meters]` table. Each meter has the ratio errors that were drawn for the PMU in its place."""
    names = [der["name"] for der in tables["inverter"]]
    choices = dice.choice([["inverter"], [dice.choice(FINE)], ["inverter"] * 4 + [*FINE, COARSE]])
    by = {name: dice.choice(choices) for name in names}
    meters: Tables = {}
    if COARSE in by.values() or dice.random() < 0.25:
        meters["frequency"] = source = dice.choice(names)
        by[source] = dice.choice(["pmu", "janitza-umg"])
    ders: dict[str, Tables] = {name: {"by": by[name]} for name in names}
    for name in (name for name in names if by[name] != "pmu"):
        wiring = tables["pmus"]["der"][name]["wiring"]
        ders[name] |= {key: wiring[key] for key in ("voltage_ratio", "current_ratio")}
        if by[name] == "inverter" and "refresh_s" not in tables["inverters"]["der"][name]:
            ders[name] |= {"refresh_s": dice.choice([0.2, 0.5, 1.0])}
    if "diesel" in tables and dice.random() < 0.75:
        meters["gensets"] = dice.choice(GENSETS)
    return meters | {"der": ders}
