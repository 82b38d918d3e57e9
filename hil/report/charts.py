"""Line charts as inline SVG. Their text keeps its size at any page width, and their bytes do not grow with the data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from edge.site.fleet import Floats
from hil.report.page import render

# Okabe and Ito's colours, which colour-blind readers can tell apart, with darker ones in place of their yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#882255", "#777777")
BINS = 300  # of a long line, each drawn by its lowest and its highest point
_THINNEST_PCT = 0.3
_GRID = 800  # paths are drawn on whole numbers from 0 to this, in both directions


@dataclass(frozen=True, slots=True)
class Series:
    """A line, with its spread if `low` and `high` are given. A value that is not finite leaves a gap."""

    label: str
    x: Floats
    y: Floats
    low: Floats | None = None
    high: Floats | None = None
    colour: str | None = None  # by default, from its place in the chart


@dataclass(frozen=True, slots=True)
class Interval:
    label: str
    low: float
    high: float
    colour: str = "#2e8b57"
    shaded: bool = True  # else only its edges are drawn
    during: tuple[float, float] = (-math.inf, math.inf)  # the range of x in which a band applies


@dataclass(frozen=True, slots=True)
class Chart:
    title: str  # with the unit
    series: Sequence[Series]
    bands: Sequence[Interval] = ()  # of y: where the lines should be
    spans: Sequence[Interval] = ()  # of x, marked on the plot: the steps of the procedure
    moves: Sequence[Interval] = ()  # of x, likewise, and named in the legend; the label is "mark: meaning"
    strip: Sequence[Interval] = ()  # of x, as a coloured bar above the plot: modes, the gravest last
    x_label: str = "time (s)"
    y_range: tuple[float, float] | None = None  # by default, that of the lines


def charts(*each: Chart) -> Markup:
    """The charts side by side, two to a row where there is room, below one legend."""
    keys = {("line", s.label): colour for chart in each for s, colour in coloured(chart) if s.label}
    keys |= {("band" if b.shaded else "limit", b.label): b.colour for c in each for b in c.bands if b.label}
    keys |= {("strip", part.label): part.colour for chart in each for part in chart.strip}
    keys |= {("move", move.label): move.colour for chart in each for move in chart.moves}
    return render("charts.html", keys=keys, charts=[_layout(chart) for chart in each], grid=_GRID)


def coloured(chart: Chart) -> list[tuple[Series, str]]:
    return [(series, series.colour or COLOURS[i % len(COLOURS)]) for i, series in enumerate(chart.series)]


def y_range(series: Iterable[Series], including: Iterable[float] = ()) -> tuple[float, float]:
    """A range that shows all of `series` with a little room. Give it to several charts to compare them."""
    arrays = [values for s in series for values in (s.y, s.low, s.high) if values is not None]
    low, high = _extent([*arrays, np.array(list(including))])
    return low - 0.06 * (high - low), high + 0.06 * (high - low)


def _extent(arrays: Iterable[Floats]) -> tuple[float, float]:
    finite = [part for values in arrays if (part := values[np.abs(values) < 1e300]).size]
    low, high = min((float(a.min()) for a in finite), default=0), max((float(a.max()) for a in finite), default=1)
    room = max(1e-4 * abs(high), 1e-9 if high else 1.0)
    return (low, high) if high - low > room else (low - room, high + room)


@dataclass(frozen=True, slots=True)
class _Axis:
    start: float  # the value at the left or the top
    end: float

    def percent(self, value: float) -> float:
        return round(min(max(100 * (value - self.start) / (self.end - self.start), 0), 100), 2)

    def grid(self, values: Floats) -> Floats:
        span = self.end - self.start
        return np.rint(np.clip(values - self.start, -2 * abs(span), 2 * abs(span)) / span * _GRID)

    def ticks(self) -> list[tuple[float, str]]:
        low, high = sorted((self.start, self.end))
        decade = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(decade * m for m in (1, 2, 5, 10) if (high - low) / (decade * m) <= 6.01)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        values = (step * i for i in range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1))
        return [(self.percent(v), f"{v:.{decimals}f}" if decimals < 6 and step < 1e6 else f"{v:.6g}") for v in values]

    def place(self, intervals: Iterable[Interval]) -> list[tuple[Interval, float, float]]:
        """The intervals that are in view, each with its start and its length."""
        low, high = sorted((self.start, self.end))
        ends = [(i, self.percent(i.low), self.percent(i.high)) for i in intervals if i.high >= low and i.low <= high]
        return [(interval, min(a, b), round(abs(b - a), 2)) for interval, a, b in ends]


def _layout(chart: Chart) -> dict[str, object]:
    x = _Axis(*_extent(series.x for series in chart.series))
    y = _Axis(*reversed(chart.y_range or y_range(chart.series)))
    spans, moves = x.place(chart.spans), x.place(chart.moves)
    return {
        "title": chart.title,
        "x_label": chart.x_label,
        "x_ticks": x.ticks(),
        "y_ticks": y.ticks(),
        "bands": [(b, *map(x.percent, b.during), y.percent(b.high), y.percent(b.low)) for b in chart.bands],
        "spans": _boxes(spans),
        "span_labels": _labels(spans),
        "moves": _boxes(moves),
        "move_labels": _labels(moves),
        "strip": _boxes(x.place(chart.strip)),
        "lines": [
            (colour, _line(s, x, y), _spread(s, x, y)) for s, colour in reversed(coloured(chart))
        ],  # the first on top
    }


def _labels(placed: Sequence[tuple[Interval, float, float]]) -> list[tuple[float, str]]:
    """Where each mark goes. Those that would overlap become one."""
    labelled: list[tuple[float, str]] = []
    for interval, start, _ in sorted(placed, key=lambda box: box[1]):
        mark = interval.label.partition(":")[0]
        if not labelled or start - labelled[-1][0] >= 3 + 4 * len(labelled[-1][1]):
            labelled.append((start, mark))
        elif not labelled[-1][1].endswith(("…", mark)):
            joined = f"{labelled[-1][1]},{mark}"
            labelled[-1] = labelled[-1][0], joined if len(joined) < 8 else labelled[-1][1] + "…"
    return labelled


def _boxes(placed: Sequence[tuple[Interval, float, float]]) -> list[tuple[str, float, float]]:
    """Colour, start and length. Boxes of one colour that all but touch become one, and later colours lie on top."""
    by_colour: dict[str, list[list[float]]] = {interval.colour: [] for interval, _, _ in placed}
    for interval, start, length in sorted(placed, key=lambda box: box[1]):
        boxes, end = by_colour[interval.colour], start + max(length, _THINNEST_PCT)
        if boxes and start <= boxes[-1][1] + _THINNEST_PCT:
            boxes[-1][1] = max(boxes[-1][1], end)
        else:
            boxes.append([start, end])
    return [(colour, start, round(end - start, 2)) for colour, boxes in by_colour.items() for start, end in boxes]


def _binned(values: Floats, fill: float) -> Floats:
    width = math.ceil(len(values) / BINS)
    padded = np.append(np.where(np.isfinite(values), values, fill), np.full(-len(values) % width, fill))
    return padded.reshape(-1, width)


def _line(series: Series, x: _Axis, y: _Axis) -> str:
    xs, ys = series.x, series.y
    if len(xs) > 2 * BINS + 1:
        lows, highs = _binned(ys, np.inf), _binned(ys, -np.inf)
        starts = np.arange(len(lows)) * lows.shape[1]
        kept = np.unique([0, *(starts + lows.argmin(axis=1)), *(starts + highs.argmax(axis=1)), len(xs) - 1])
        xs, ys = xs[kept], ys[kept]
    return _path(x.grid(xs), np.where(np.isfinite(ys), y.grid(ys), np.nan))


def _spread(series: Series, x: _Axis, y: _Axis) -> str:
    if series.low is None or series.high is None or not len(series.x):
        return ""
    low, high = _binned(series.low, np.inf).min(axis=1), _binned(series.high, -np.inf).max(axis=1)
    xs = series.x[:: math.ceil(len(series.x) / BINS)].copy()
    xs[-1] = series.x[-1]
    known = np.isfinite(low) & np.isfinite(high)
    xs, low, high = xs[known], low[known], high[known]
    return _path(x.grid(np.append(xs, xs[::-1])), y.grid(np.append(high, low[::-1])))


def _path(xs: Floats, ys: Floats) -> str:
    """SVG path data in relative steps, with a new start after each gap."""
    known = np.flatnonzero(np.isfinite(xs + ys))
    pieces = []
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if known.size else ():
        points = np.column_stack((xs[run], ys[run])).astype(int)
        level = np.flatnonzero((points[:-2, 1] == points[1:-1, 1]) & (points[1:-1, 1] == points[2:, 1]))
        points = np.delete(points, level + 1, axis=0)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        pieces.append(f"M{points[0, 0]} {points[0, 1]}l{steps or '0 0'}")
    return "".join(pieces)
