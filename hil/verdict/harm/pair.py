"""A run beside the same run on droop alone, and what it means for a difference between them to last."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from edge.site.fleet import Flags, Floats
from hil.metrics.columns import plant_columns
from hil.metrics.ordered import Ordered, ordered_rows
from hil.plant.protocol import TRACE_STEP_S, Trace
from hil.plant.spec import PlantSpec
from hil.verdict.harm import margins
from hil.verdict.outcome import Check

PREFIX = "no harm: "
_STRIDE = 10  # means over a second need no finer look than every tenth row
_ABSENT = -1e9

Words = Callable[[int, int], str]  # what happened at a row and a column


def rows_in(seconds: float) -> int:
    return round(seconds / TRACE_STEP_S)


def mean(values: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter1d(values, rows_in(margins.MEAN_S), axis=0, mode="nearest"))


class Levels:
    """One run's means. A source that has stopped gives nothing, and its frequency and voltage are not looked at."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.hz, self.pu, self.p_kw, self.q_kvar = (
            mean(np.nan_to_num(values)) for values in (trace.frequency_hz, trace.voltage_pu, trace.p_kw, trace.q_kvar)
        )
        self.loads, self.others = plant_columns(trace, "voltage_pu"), plant_columns(trace, "p_kw")
        self.load_pu, self.other_kw = mean(self.loads.values), mean(self.others.values)
        self.other_kvar = np.zeros(self.other_kw.shape)  # another simulator may give a source's P alone
        for k, name in enumerate(self.others.names):
            self.other_kvar[:, k] = mean(trace.plant.get(f"{name}.q_kvar", self.other_kvar[:, k]))
        self.breakers = plant_columns(trace, "closed")


class Pair:
    def __init__(
        self,
        spec: PlantSpec,
        controlled: Trace,
        alone: Trace,
        target_hz: Floats | float,
        target_pu: Floats | float = 1,
        later: Sequence[PlantSpec] = (),
        ordered: Ordered | None = None,
    ) -> None:
        """The targets are those in force: one number, or one for each row. Both runs' errors count from them.

        `later` has the plant as each change of its settings leaves it, and `ordered` the split of the load.
        """
        rows = min(len(controlled.time_s), len(alone.time_s))  # in real time, a run may end a row sooner or later
        self.spec, self.time_s, self.ders = spec, controlled.time_s[:rows], spec.names("der")
        self.run, self.alone = (Levels(_first(trace, rows)) for trace in (controlled, alone))
        self.target_hz, self.target_pu = (np.resize(target, rows)[:, None] for target in (target_hz, target_pu))
        self.later = later
        ordered = ordered or ordered_rows(self.time_s, spec.nominal_hz, len(self.ders))
        self.share, self.fixed_kw = ordered.share[:rows], ordered.fixed_kw[:rows]
        self.freshly_ordered = ordered.since_s[:rows, None] < margins.ORDER_S
        self.rating_kva = np.array([der.rating_kva for der in spec.ders])

    @cached_property
    def parted(self) -> Flags:
        """Where a DER is cut off from the grid, or from a DER, that it is joined to on droop alone."""
        run, alone = self.run.trace, self.alone.trace
        return np.asarray((np.take_along_axis(run.island, self.partner, 1) != run.island) | (alone.tied & ~run.tied))

    @cached_property
    def partner(self) -> np.ndarray:
        """For each DER, the first DER of its island on droop alone."""
        island = self.alone.trace.island
        first = np.zeros(island.shape, np.intp)
        for label in np.unique(island):
            first += (island == label) * (island == label).argmax(axis=1)[:, None]
        return first

    @cached_property
    def comparable(self) -> Flags:
        """A column that is False while a breaker has yet to close. That is judged once, and not by all it leads to."""
        return np.asarray(~self.parted.any(axis=1, keepdims=True))

    @cached_property
    def running(self) -> Flags:
        return self.run.trace.running & self.alone.trace.running & self.comparable

    @cached_property
    def restored_hz(self) -> Floats:
        """How much nearer its target each DER is than on droop alone. A move that a source needs counts as nearer."""
        nearer = np.abs(self.alone.hz - self.target_hz) - np.abs(self.run.hz - self.target_hz)
        return np.where(self._spares_a_source(), np.abs(self.run.hz - self.alone.hz), nearer)

    def _spares_a_source(self) -> Flags:
        """The frequency has moved the way that a diesel set at an end of its range needs, or full batteries."""
        run, (lower, higher) = self.run, np.zeros((2, len(self.time_s)), bool)
        for diesel in (diesel for diesel in self.spec.diesels if diesel.name in run.others.names):
            k, least = run.others.names.index(diesel.name), diesel.min_load_pct / 100
            now, was = (each.other_kw[:, k] / diesel.rating_kva for each in (run, self.alone))
            lower |= run.others.live[:, k] & (was < now) & (now < least + margins.RANGE_PU)
            higher |= run.others.live[:, k] & (was > now) & (now > 1 - 2 * margins.RANGE_PU)
        if (charge := plant_columns(run.trace, "soc_pct", self.ders)).names:
            taking = run.p_kw.sum(axis=1) < margins.RANGE_PU * self.rating_kva.sum()
            higher |= taking & (charge.values.min(axis=1) > margins.FULL_PCT) & (self.alone.p_kw.sum(axis=1) < 0)
        bearable = np.abs(run.hz / self.spec.nominal_hz - 1) < margins.SPARING_PU
        return np.asarray(bearable & np.where(run.hz < self.alone.hz, lower[:, None], higher[:, None]))

    @cached_property
    def restored_pu(self) -> Floats:
        return np.asarray(np.abs(self.alone.pu - self.target_pu) - np.abs(self.run.pu - self.target_pu))

    def lasting(
        self, name: str, excess: Floats, where: Flags, margin: float, unit: str, words: Words, for_s: float = 0.0
    ) -> Check:
        """Judge the largest `excess` over droop alone that holds in one column for `for_s`, and at least LASTING_S."""
        coarse = np.where(where, excess, _ABSENT)[::_STRIDE]
        span = rows_in(max(for_s, margins.LASTING_S)) // _STRIDE + 1
        held = ndimage.minimum_filter1d(coarse, span, axis=0, mode="constant", cval=_ABSENT)
        window = rows_in(margins.RECURRING_S) // _STRIDE + 1
        for column in np.flatnonzero((coarse > 0).sum(axis=0) > window // 2).tolist() if not for_s else ():
            often = ndimage.median_filter(coarse[:, column], window, mode="constant", cval=_ABSENT)
            held[:, column] = np.maximum(held[:, column], np.minimum(often, coarse[:, column]))
        value = float(held.max(initial=0.0))
        if value <= margin:
            return Check(PREFIX + name, True, value, None, margin, unit)
        row, column = map(int, np.unravel_index(held.argmax(), held.shape))
        row *= _STRIDE
        return Check(
            PREFIX + name, False, value, None, margin, unit, f"{words(row, column)}, at {self.time_s[row]:.1f} s"
        )


def _first(trace: Trace, rows: int) -> Trace:
    columns = (trace.time_s, trace.frequency_hz, trace.voltage_pu, trace.p_kw, trace.q_kvar)
    time_s, hz, pu, p_kw, q_kvar = (values[:rows] for values in columns)
    plant = {heading: values[:rows] for heading, values in trace.plant.items()}
    return Trace(time_s, hz, pu, p_kw, q_kvar, trace.running[:rows], trace.island[:rows], trace.tied[:rows], plant)
