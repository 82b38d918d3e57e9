import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.report.charts import Chart, Interval, Series, charts
from hil.report.page import number


def pieces(html):
    """Each unbroken piece of the first line, as points from 0 to 1 with y upwards."""
    size = int(re.search(r'viewBox="0 0 (\d+)', html)[1])
    path = re.search(r'class="line" stroke="[^"]*" d="([^"]*)"', html)[1]
    steps = [np.array(re.findall(r"-?\d+", piece), float).reshape(-1, 2) for piece in path.split("M")[1:]]
    return [np.cumsum(piece, axis=0) / size * (1, -1) + (0, 1) for piece in steps]


def test_a_long_line_stays_small_and_keeps_a_spike_of_one_sample():
    time_s = np.arange(1_000_001) / 100
    values = np.random.default_rng(0).normal(0.5, 0.01, len(time_s))
    values[250_000], values[750_001] = 0.9, 0.2
    # The axis reaches 6 % of the band's width beyond each of its edges, so from 0 to 1.
    html = charts(Chart("x", [Series("a", time_s, values)], [Interval("band", 6 / 112, 106 / 112, "green", "band")]))
    (points,) = pieces(html)
    assert len(html) < 10_000
    assert points[points[:, 1].argmax()] == pytest.approx((0.25, 0.9), abs=0.002)
    assert points[points[:, 1].argmin()] == pytest.approx((0.75, 0.2), abs=0.002)


@pytest.mark.parametrize("count", [100, 100_000])
def test_absent_values_leave_a_gap(count):
    x = np.linspace(0, 1, count)
    before, after = pieces(charts(Chart("x", [Series("a", x, np.where((x > 0.4) & (x < 0.6), np.nan, x))])))
    assert (before[-1, 0], after[0, 0]) == pytest.approx((0.4, 0.6), abs=0.011)


@given(st.lists(st.floats(), max_size=8))
def test_any_numbers_give_a_well_formed_chart(values):
    y = np.array(values)
    html = charts(Chart("x", [Series("a", np.arange(len(y), dtype=float), y, y, y)]))
    assert not re.search(r"\b(nan|inf)\b", html)


@pytest.mark.parametrize(
    ("value", "text"),
    [(None, "–"), (-0.0, "0"), (59.987, "59.99"), (0.000238, "0.000238"), (123456.7, "123,457"), (2.5e-9, "2.5e-09")],
)
def test_numbers_are_written_as_engineers_read_them(value, text):
    assert number(value) == text
