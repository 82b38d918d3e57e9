import json

import pytest

from edge.benchmark.timing import Times, measure
from tests.cli import akooc


def test_times_are_percentiles_in_milliseconds():
    assert Times.of([i / 1000 for i in range(101)]) == Times(median=50, p99=99, max=100, mean=50)


def test_the_controller_stays_in_control_and_uses_what_it_learns():
    result = measure(ders=20, steps=150)
    assert result.steps == 150
    assert result.learned_fraction > 0.3
    assert result.paper_step_ms is None


def test_json_has_the_step_times_and_the_ratio_to_the_paper():
    result = json.loads(akooc("benchmark", "--ders", "2", "--steps", "30", "--json")[1])
    step = result["step_ms"]
    assert 0 < step["median"] <= step["p99"] <= step["max"] <= result["cycle_ms"]["max"]
    assert result["paper_ratio"] == pytest.approx(result["paper_step_ms"]["mean"] / step["mean"], abs=0.06)
    assert result["shortest_period_ms"] >= 4 * result["cycle_ms"]["p99"]


def test_the_text_ends_with_the_shortest_period():
    lines = akooc("benchmark", "--ders", "1", "--steps", "20")[1].splitlines()
    assert lines[-1].startswith("Shortest period that it can hold: ")


def test_no_ders_is_bad_input():
    code, output = akooc("benchmark", "--ders", "0")
    assert (code, "--ders" in output) == (2, True)
