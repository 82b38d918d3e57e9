"""A run beside the same run on droop alone, and what it means for a difference between them to last."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import ndimage

from edge.site.fleet import Flags, Floats
from hil.faults.plant import DieselStop
from hil.metrics.columns import Columns, der_mean, islands, plant_columns
from hil.metrics.ordered import Ordered
from hil.plant.protocol import Trace
from hil.scenario.file import Scenario
from hil.verdict.harm import margins
from hil.verdict.harm.windows import STRIDE, highest, mean, on_the_way, rows_in
from hil.verdict.outcome import Check

PREFIX = "no harm: "
_ABSENT = -1e9
_ANALOGUE = ("frequency_hz", "voltage_pu", "p_kw", "q_kvar")

Words = Callable[[int, int], str]  # what happened at a row and a column


def saying(template: str, *arrays: Any) -> Words:
    """Each array has a value for each column, or for each row and column."""
    return lambda row, k: template.format(*(each[k] if np.ndim(each) == 1 else each[row, k] for each in arrays))


def harm(name: str, value: float, margin: float, unit: str, detail: str = "", from_s: float | None = None) -> Check:
    if value <= margin:
        return Check(PREFIX + name, True, value, None, margin, unit)
    return Check(PREFIX + name, False, value, None, margin, unit, detail, from_s)


class Pair:
    """`traces` has both runs' own rows. `run` and `alone` have their levels: means over a second, at every tenth row.

    Both runs' errors count from the targets in force. A source that has stopped gives nothing.
    """

    def __init__(self, scenario: Scenario, controlled: Trace, droop_alone: Trace, ordered: Ordered) -> None:
        rows = min(len(controlled.time_s), len(droop_alone.time_s))  # in real time, one may end a row sooner
        self.scenario, self.spec, self.ders = scenario, scenario.spec, scenario.spec.names("der")
        self.rating_kva = np.array([der.rating_kva for der in self.spec.ders])
        self.diesels = {each.name: each for each in self.spec.diesels if f"{each.name}.p_kw" in controlled.plant}
        self.ordered = Ordered._make(values[:rows] for values in ordered)
        self.traces = trace, other = _cleaned(controlled, rows), _cleaned(droop_alone, rows)
        self.levels = self.run, self.alone = _levels(trace), _levels(other)
        self.running = self.run.running & self.alone.running
        # For each DER, the first DER of its island on droop alone.
        self.partner = np.sum([members * members.argmax(axis=1)[:, None] for members in islands(other)], axis=0)
        # Where a DER is cut off from the grid, or from a DER, that it is joined to on droop alone.
        self.parted = (np.take_along_axis(trace.island, self.partner, 1) != trace.island) | (other.tied & ~trace.tied)
        self.target_hz = self._target(trace.frequency_hz, self.ordered.hz, self.spec.nominal_hz, margins.STEERED_HZ_PU)
        self.target_pu = self._target(trace.voltage_pu, self.ordered.pu, 1.0, margins.STEERED_PU)
        # How much nearer its target each DER is than on droop alone. A move that a source needs counts as nearer.
        now_hz, was_hz = (each.frequency_hz - self.target_hz for each in self.levels)
        needed = self._spares_a_diesel() | self._curtails_pv()
        self.restored_hz = np.where(needed, np.abs(now_hz - was_hz), np.abs(was_hz) - np.abs(now_hz))
        self.restored_pu = np.abs(self.alone.voltage_pu - self.target_pu) - np.abs(self.run.voltage_pu - self.target_pu)

    def everywhere(self, trace: Trace, quantity: str, names: tuple[str, ...] | None = None) -> Columns:
        """At the DERs, and then at the named parts of the plant, or else at all that have it."""
        rest = plant_columns(trace, quantity, names)
        values, live = np.hstack([getattr(trace, quantity), rest.values]), np.hstack([trace.running, rest.live])
        return Columns(self.ders + rest.names, values, live)

    def lasting(
        self, name: str, excess: Floats, where: Flags, margin: float, unit: str, words: Words, for_s: float = 0.0
    ) -> Check:
        """Judge the largest `excess` over droop alone that holds in one column for `for_s`, and at least LASTING_S.

        A breaker that has yet to close is judged once, and not here by all that it leads to.
        """
        excess = np.where(where & ~self.parted[::STRIDE].any(axis=1, keepdims=True), excess, _ABSENT)
        span = rows_in(max(for_s, margins.LASTING_S)) // STRIDE + 1
        held = ndimage.minimum_filter1d(excess, span, axis=0, mode="constant", cval=_ABSENT)
        window = rows_in(margins.RECURRING_S) // STRIDE + 1
        for k in np.flatnonzero((excess > 0).sum(axis=0) > window // 2).tolist() if not for_s else ():
            often = ndimage.median_filter(excess[:, k], window, mode="constant", cval=_ABSENT)
            held[:, k] = np.maximum(held[:, k], np.minimum(often, excess[:, k]))
        value, time_s = float(held.max(initial=0.0)), self.run.time_s
        if value <= margin:
            return harm(name, value, margin, unit)
        # It began where the first lasting stretch passed the margin, by a mean or a swing that looks only back.
        row, k = np.argwhere(held > margin)[0]
        began_s = time_s[np.flatnonzero(excess[:row, k] <= margin).max(initial=-1) + 1]
        from_s = float(began_s - for_s / 2 if for_s else began_s + margins.MEAN_S / 2)
        row, k = map(int, np.unravel_index(held.argmax(), held.shape))
        return harm(name, value, margin, unit, f"{words(row, k)}, at {time_s[row]:.1f} s", from_s)

    def _target(self, values: Floats, wanted: Floats, nominal: float, reach: float) -> Floats:
        """A column. Where a range is on target, it has that range's point nearest the DERs' mean."""
        steered = highest(self.ordered.resync.astype(float), rows_in(margins.ORDER_S) + 1)
        low, high = on_the_way(wanted, self.ordered.since_s)
        low, high = np.where(steered, nominal * (1 - reach), low), np.where(steered, nominal * (1 + reach), high)
        nearest = np.clip(der_mean(values[::STRIDE], self.run.running), low[::STRIDE], high[::STRIDE])
        tied = (self.run.tied | ~self.run.running).all(axis=1)
        return np.where(tied, nominal, nearest)[:, None]  # no order moves the grid

    def _spares_a_diesel(self) -> Flags:
        """The frequency has moved the way that a set at an end of its range needs, and the set has followed."""
        hz, time_s, spares = self.run.frequency_hz, self.run.time_s[:, None], np.zeros(self.running.shape, bool)
        lowered_pu = (self.alone.frequency_hz - hz) / self.spec.nominal_hz
        for name, diesel in self.diesels.items():
            run, alone = (plant_columns(each, "p_kw", (name,)) for each in self.levels)
            now, was, wanted = run.values / diesel.rating_kva, alone.values / diesel.rating_kva, run.live
            light, heavy = now < diesel.min_load_pct / 100 + margins.RANGE_PU, now > 1 - 2 * margins.RANGE_PU
            # Half of what its droop gives allows for the lag of its governor. A set that holds its power gives none.
            followed = np.sign(lowered_pu) * (now - was) * diesel.droop_pct / 100 > np.abs(lowered_pu) / 2
            for stop in (fault for fault in self.scenario.faults if isinstance(fault, DieselStop) and fault.hits(name)):
                wanted &= (time_s < stop.start_s) | (time_s >= stop.end_s)
            spares |= wanted & followed & np.where(lowered_pu > 0, light, heavy)
        return spares & (np.abs(hz / self.spec.nominal_hz - 1) < margins.GENSET_HZ_PU)

    def _curtails_pv(self) -> Flags:
        """The frequency is raised while all batteries are nearly full, and PV gives less for it."""
        run, alone, charge = self.run, self.alone, plant_columns(self.run, "soc_pct", self.ders)
        now_kw, was_kw = (plant_columns(each, "p_kw", self.spec.names("pv")).values for each in self.levels)
        taking = (run.p_kw.sum(axis=1) < margins.RANGE_PU * self.rating_kva.sum()) & (alone.p_kw.sum(axis=1) < 0)
        full = bool(charge.names) & (charge.values > margins.FULL_PCT).all(axis=1)
        near = run.frequency_hz / self.spec.nominal_hz - 1 < margins.CURTAILING_HZ_PU
        return (taking & full & (now_kw < was_kw).any(axis=1))[:, None] & (run.frequency_hz > alone.frequency_hz) & near


def _cleaned(trace: Trace, rows: int) -> Trace:
    """With zero for what has no value. Columns lie whole in memory, which makes sums and filters quick."""

    def clean(name: str, values: Floats) -> Floats:
        values = np.asfortranarray(values[:rows])
        return np.where(np.isfinite(values), values, 0.0) if name.endswith(_ANALOGUE) else values

    trace = _each_column(trace, clean)
    for name in plant_columns(trace, "p_kw").names:  # another simulator may give a source's P alone
        trace.plant.setdefault(f"{name}.q_kvar", np.zeros(rows))
    return trace


def _levels(trace: Trace) -> Trace:
    return _each_column(trace, lambda name, values: (mean(values) if name.endswith(_ANALOGUE) else values)[::STRIDE])


def _each_column(trace: Trace, change: Callable[[str, Any], Any]) -> Trace:
    ders = {each.name: change(each.name, getattr(trace, each.name)) for each in fields(trace) if each.name != "plant"}
    return Trace(**ders, plant={heading: change(heading, values) for heading, values in trace.plant.items()})
