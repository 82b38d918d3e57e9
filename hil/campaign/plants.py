"""A suite as a list of plants, for tuning and comparing."""

from akooc._files.builtin import builtin_files, locate
from akooc._files.toml import read_toml
from hil.campaign.cases import Case
from hil.campaign.suite import load_suite
from hil.scenario.file import Scenario, load_scenario


def is_suite(name: str) -> bool:
    if name in builtin_files("scenarios"):
        return False
    return name in builtin_files("suites") or "scenarios" in read_toml(locate("scenarios", name))


def one_for_each_plant(name: str) -> list[Scenario]:
    """The scenario of that name or path, or a suite's first on each of its plants."""
    if not is_suite(name):
        return [load_scenario(name)]
    firsts: dict[str, Case] = {}
    for case in load_suite(name).cases:
        firsts.setdefault(case.source, case)
    by_plant: dict[str, Scenario] = {}
    for case in firsts.values():
        scenario = case.scenario()
        by_plant.setdefault(scenario.spec.name, scenario)
    return list(by_plant.values())
