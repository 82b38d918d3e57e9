"""Line charts as inline SVG. Their text keeps its size at any page width, and their bytes do not grow with the data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle, groupby
from typing import Any, Literal, get_args

import numpy as np
from markupsafe import Markup

from edge.site.fleet import Floats
from hil.metrics.spans import joined, stretches
from hil.report.page import render

# Okabe and Ito's colours, which colour-blind readers can tell apart, with darker ones in place of their yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#882255", "#777777")
BINS = 300  # of a long line, each drawn by its lowest and its highest point
_THINNEST_PCT = 0.3
_GRID = 800  # paths are drawn on whole numbers from 0 to this, in both directions

# Of y: a shaded band that is always in view, and a limit that is in view only once the lines come near it.
# Of time: a bar above the plot, a move that is named in the legend as "mark: meaning", and a numbered step.
Kind = Literal["band", "limit", "mode", "move", "step"]


@dataclass(frozen=True, slots=True)
class Series:
    """A line, with its spread if `low` and `high` are given. A value that is not finite leaves a gap."""

    label: str
    time_s: Floats
    y: Floats
    low: Floats | None = None
    high: Floats | None = None
    colour: str | None = None  # by default, from its place in the chart


@dataclass(frozen=True, slots=True)
class Interval:
    label: str
    low: float
    high: float
    colour: str
    kind: Kind = "move"
    during: tuple[float, float] = (-math.inf, math.inf)  # the time in which a limit applies


@dataclass(frozen=True, slots=True)
class Chart:
    title: str  # with the unit
    series: Sequence[Series]
    bands: Sequence[Interval] = ()  # of y
    periods: Sequence[Interval] = ()  # of time; later colours lie on top
    beside: Sequence[Series] = ()  # the lines of another chart, which has the same scale


def charts(*each: Chart) -> Markup:
    """Those that have a line, two to a row where there is room, below one legend."""
    figures = [_figure(chart) for chart in each if any(len(series.y) > 1 for series in chart.series)]
    return render("charts.html", figures=figures, kinds=get_args(Kind), grid=_GRID) if figures else Markup()


@dataclass(frozen=True, slots=True)
class _Axis:
    start: float  # the value at the left or the top
    end: float

    def percent(self, value: float) -> float:
        return round(min(max(100 * (value - self.start) / (self.end - self.start), 0), 100), 2)

    def grid(self, values: Floats) -> Floats:
        return np.rint((values - self.start) / (self.end - self.start) * _GRID)

    def ticks(self) -> list[tuple[float, str]]:
        low, high = sorted((self.start, self.end))
        decade = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(decade * m for m in (1, 2, 5, 10) if (high - low) / (decade * m) <= 6.01)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        values = (step * i for i in range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1))
        return [(self.percent(v), f"{v:.{decimals}f}" if decimals < 6 and step < 1e6 else f"{v:.6g}") for v in values]


def _figure(chart: Chart) -> dict[str, Any]:
    x, y = _Axis(*_extent(series.time_s for series in chart.series)), _y_axis(chart)
    periods = [each for each in chart.periods if each.high >= x.start and each.low <= x.end]
    boxes = [
        (kind, colour, *box)
        for (kind, colour), alike in groupby(periods, lambda each: (each.kind, each.colour))
        for box in joined(((x.percent(each.low), x.percent(each.high)) for each in alike), 2 * _THINNEST_PCT)
    ]
    return {
        "title": chart.title,
        "x": x,
        "y": y,
        "lines": [(s.label, s.colour or colour, *_paths(s, x, y)) for s, colour in zip(chart.series, cycle(COLOURS))],
        "bands": [band for band in chart.bands if y.end < band.low < y.start or y.end < band.high < y.start],
        "periods": periods,
        "boxes": [
            (kind, colour, start, round(max(end - start, _THINNEST_PCT), 2)) for kind, colour, start, end in boxes
        ],
        "marks": {kind: _marks((each for each in periods if each.kind == kind), x) for kind in ("step", "move")},
    }


def _y_axis(chart: Chart) -> _Axis:
    """The bands keep noise from filling the plot."""
    lines = [part for s in (*chart.series, *chart.beside) for part in (s.y, s.low, s.high) if part is not None]
    low, high = _extent([*lines, *(np.array([b.low, b.high]) for b in chart.bands if b.kind == "band")])
    near = (high - low) / 3
    edges = [low, high, *(end for b in chart.bands for end in (b.low, b.high) if low - near <= end <= high + near)]
    room = 0.06 * (max(edges) - min(edges))
    return _Axis(max(edges) + room, min(edges) - room)


def _extent(arrays: Iterable[Floats]) -> tuple[float, float]:
    known = [part for values in arrays if (part := values[np.abs(values) < 1e300]).size]
    low, high = min((float(a.min()) for a in known), default=0), max((float(a.max()) for a in known), default=1)
    room = max(1e-4 * abs(high), 1e-9 if high else 1.0)
    return (low, high) if high - low > room else (low - room, high + room)


def _marks(periods: Iterable[Interval], x: _Axis) -> dict[float, str]:
    """By where each goes. Those that would overlap become one."""
    marks, at = dict[float, str](), -math.inf
    for start, mark in sorted((x.percent(each.low), each.label.partition(":")[0]) for each in periods):
        if start - at >= 3 + 4 * len(marks.get(at, "")):
            at, marks[start] = start, mark
        elif not marks[at].endswith(("…", mark)):
            marks[at] += f",{mark}" if len(marks[at] + mark) < 7 else "…"
    return marks


def _binned(values: Floats, fill: float) -> Floats:
    """A row for each bin, with `fill` for what is absent."""
    width = math.ceil(len(values) / BINS)
    padded = np.append(np.where(np.abs(values) < 1e300, values, fill), np.full(-len(values) % width, fill))
    return padded.reshape(-1, width)


def _paths(series: Series, x: _Axis, y: _Axis) -> tuple[str, str]:
    """The line, and the outline of its spread."""
    if not len(series.y):
        return "", ""
    lows, highs = _binned(series.y, np.inf), _binned(series.y, -np.inf)
    starts, last = np.arange(0, len(series.y), lows.shape[1]), len(series.y) - 1
    kept = np.zeros(len(series.y), bool)
    kept[[0, last]] = kept[starts + lows.argmin(axis=1)] = kept[starts + highs.argmax(axis=1)] = True
    line = _path(x.grid(series.time_s[kept]), y.grid(lows.ravel()[: last + 1][kept]))
    if series.low is None or series.high is None:
        return line, ""
    low, high = _binned(series.low, np.inf).min(axis=1), _binned(series.high, -np.inf).max(axis=1)
    time_s, known = series.time_s[np.append(starts[:-1], last)], np.flatnonzero(low <= high)
    return line, _path(x.grid(time_s[np.r_[known, known[::-1]]]), y.grid(np.r_[high[known], low[known[::-1]]]))


def _path(xs: Floats, ys: Floats) -> str:
    """SVG path data in relative steps, with a new start after each gap."""
    pieces = []
    for first, end in stretches(np.isfinite(ys)):
        points = np.column_stack((xs[first:end], ys[first:end])).astype(int)
        level = np.flatnonzero((points[:-2, 1] == points[1:-1, 1]) & (points[1:-1, 1] == points[2:, 1]))
        steps = np.diff(np.delete(points, level + 1, axis=0), axis=0).ravel().tolist()
        pieces.append(f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, steps or (0, 0)))}")
    return "".join(pieces).replace(" -", "-")
