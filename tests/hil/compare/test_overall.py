from types import SimpleNamespace

import pytest

from hil.compare.overall import overall
from hil.compare.runs import Entry, Run
from hil.compare.variants import Variant


def entries(name, **laws):
    """Each law has (settling, f RMS, V RMS) for each seed."""
    scenario, keys = (
        SimpleNamespace(name=name, duration_s=10, event_s=2),
        ("settling_s", "frequency_rms_hz", "voltage_rms_pu"),
    )
    return [
        Entry(
            scenario,
            Variant(law, law.replace("_", "-")),
            False,
            None,
            tuple(Run({"metrics": dict(zip(keys, seed, strict=True))}, {}) for seed in seeds),
        )
        for law, seeds in laws.items()
    ]


def test_each_median_is_set_against_the_better_pi_and_the_mean_is_geometric():
    one = entries(
        "one",
        akooc=[(1, 4, 1), (2, 4, 1), (None, 4, 1)],
        pi=[(1, 2, 4)],
        pi_tracking=[(4, 1, 8)],
        none=[(0.1, 0.1, 0.1)],
    )
    found = overall(one + entries("two", akooc=[(None, 1, 1)], pi=[(1, 1, 1)]))
    assert list(found.ratios["one"].values()) == [2, 4, 0.25] and found.ratios["two"]["settling_s"] == 8
    assert list(found.geometric_mean.values()) == pytest.approx([4, 2, 0.5])
    assert found.unsettled == ["two"] and "two" in found.table().note


def test_there_is_none_for_one_scenario_without_a_rival_or_with_a_broken_run():
    good = entries("one", akooc=[(1, 1, 1)], pi=[(1, 1, 1)])
    assert overall(good) is None
    assert overall(good + entries("two", akooc=[(1, 1, 1)], none=[(1, 1, 1)])) is None
    assert overall(good + entries("two", akooc=[(None, None, None)], pi=[(1, 1, 1)])) is None
