"""Harm that shows in switches: a source that trips, load that is shed, and a breaker that stays open."""

from collections.abc import Iterator

import numpy as np

from hil.metrics.columns import plant_columns
from hil.metrics.spans import longest
from hil.plant.protocol import TRACE_STEP_S
from hil.verdict.harm import margins
from hil.verdict.harm.pair import Pair, harm
from hil.verdict.harm.windows import mean, rows_in
from hil.verdict.outcome import Check
from hil.verdict.trips import no_worse_check, trip_checks

Found = Iterator[tuple[float, str]]  # when each harm began, and what it is

_LASTING = rows_in(margins.LASTING_S)


def switching_checks(pair: Pair) -> Iterator[Check]:
    for name, find in (("trips", _trips), ("load shed", _shedding), ("breaker kept from closing", _late_closing)):
        found = list(find(pair))
        from_s = min((at_s for at_s, _ in found), default=None)
        yield harm(name, len(found), 0, "", "; ".join(what for _, what in found[:4]), from_s)


def _trips(pair: Pair) -> Found:
    """Sources that stop more often than on droop alone, or for longer, and trip curves that only this run crosses."""
    run, alone = (pair.everywhere(trace, "running") for trace in pair.traces)
    now, was = run.values == 1, alone.values == 1
    more, stopped = (now[:-1] & ~now[1:]).sum(axis=0) > (was[:-1] & ~was[1:]).sum(axis=0), was & ~now
    for k in np.flatnonzero(stopped.any(axis=0)):
        if more[k] or longest(stopped[:, k])[1] >= _LASTING:
            at_s = float(pair.traces[0].time_s[stopped[:, k].argmax()])
            yield at_s, f"{run.names[k]} stops at {at_s:.2f} s, and runs on with droop alone"
    curves = no_worse_check(*(trip_checks(trace, pair.ders, pair.spec.nominal_hz) for trace in pair.traces))
    if curves.from_s is not None:
        yield curves.from_s, curves.detail


def _shedding(pair: Pair) -> Found:
    """Load that relays shed, and that droop alone keeps to the end or for long enough to count."""
    run, alone = (plant_columns(trace, "shed_pct") for trace in pair.traces)
    for name, more, pct in zip(run.names, (run.values > alone.values).T, run.values[-1], strict=True):
        if more[-1] or longest(more)[1] >= _LASTING:
            at_s = float(pair.traces[0].time_s[more.argmax()])
            yield at_s, f"{pct:g} % of {name} is shed, from {at_s:.2f} s, while droop alone keeps more of it"


def _late_closing(pair: Pair) -> Found:
    """Breakers that stay open for longer than steering into step may take, or for the rest of the run."""
    run, alone = (plant_columns(trace, "closed") for trace in pair.traces)
    late = (alone.values == 1) & (run.values == 0)
    waits = [(f"{name} stays open", late[:, k], True) for k, name in enumerate(run.names)]
    if pair.parted.any() and not late.any():  # a line's own switch has no column, so it shows only in the islands
        hz = mean(pair.traces[0].frequency_hz)
        still = np.abs((hz - np.take_along_axis(hz, pair.partner, 1))[-_LASTING:].mean(axis=0)) < margins.STANDSTILL_HZ
        waits = [(f"the island of {name} stays apart", pair.parted[:, k], still[k]) for k, name in enumerate(pair.ders)]
    for what, waiting, given_up in waits:
        first, rows = longest(waiting)
        if rows > rows_in(margins.RECLOSING_S) or (given_up and waiting[-_LASTING:].all()):
            at_s = float(pair.traces[0].time_s[first])
            yield at_s, f"{what} for {rows * TRACE_STEP_S:.0f} s after droop alone closes at {at_s:.1f} s"
