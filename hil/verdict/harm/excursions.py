"""Harm however brief: a frequency, a voltage or a loading reaches a stage of protection that droop alone does not."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hil.metrics.columns import Columns, plant_columns, source_loading
from hil.plant.protocol import Trace
from hil.verdict.harm import margins
from hil.verdict.harm.margins import Stage
from hil.verdict.harm.pair import Pair, harm
from hil.verdict.harm.windows import mean, rows_in
from hil.verdict.limits import watched
from hil.verdict.outcome import Check


def excursion_checks(pair: Pair) -> Iterator[Check]:
    def der_current(trace: Trace) -> Columns:
        """An inverter is limited and heated by its current, which in a dip is more than its power shows."""
        loading = watched(trace, pair.spec, "loading_pu")
        return replace(loading, values=loading.values / np.maximum(trace.voltage_pu, 1e-3))

    def engine_loading(trace: Trace) -> Columns:
        power = plant_columns(trace, "p_kw", tuple(pair.diesels))
        return replace(power, values=power.values / [diesel.rating_kw for diesel in pair.diesels.values()])

    def diesel_loading(trace: Trace) -> Columns:
        alternator = source_loading(trace, {name: diesel.rating_kva for name, diesel in pair.diesels.items()})
        return replace(alternator, values=np.maximum(alternator.values, engine_loading(trace).values))

    frequency = [watched(trace, pair.spec, "frequency_hz") for trace in pair.traces]
    voltage = [pair.everywhere(trace, "voltage_pu") for trace in pair.traces]
    current, diesel, engine = ([*map(each, pair.traces)] for each in (der_current, diesel_loading, engine_loading))
    under_hz, over_hz = (
        [Stage(stage.level * pair.spec.nominal_hz, stage.for_s) for stage in stages]
        for stages in (margins.UNDER_FREQUENCY, margins.OVER_FREQUENCY)
    )
    yield _excursion(pair, "under-frequency", frequency, -1, under_hz, margins.FREQUENCY_HZ, "Hz")
    yield _excursion(pair, "over-frequency", frequency, 1, over_hz, margins.FREQUENCY_HZ, "Hz")
    yield _excursion(pair, "voltage dip", voltage, -1, margins.DIP, margins.VOLTAGE_PU, "pu")
    yield _excursion(pair, "voltage swell", voltage, 1, margins.SWELL, margins.VOLTAGE_PU, "pu")
    yield _excursion(pair, "overload of a DER", current, 1, margins.DER_OVERLOAD, margins.RANGE_PU, "pu")
    yield _excursion(pair, "overload of a diesel set", diesel, 1, margins.DIESEL_OVERLOAD, margins.RANGE_PU, "pu")
    yield _excursion(pair, "reverse power", engine, -1, margins.REVERSE_POWER, margins.RANGE_PU, "pu")


def _excursion(
    pair: Pair, name: str, both: Sequence[Columns], side: int, stages: Sequence[Stage], margin: float, unit: str
) -> Check:
    """Judge how much further than droop alone the run goes, wherever a stage lies between the two.

    `side` is 1 for stages above and -1 for stages below. Values are multiplied by it, so that more is worse.
    """
    (run, alone), time_s = both, pair.traces[0].time_s
    furthest = np.where(run.live, side * run.values, -np.inf).max(initial=-np.inf)
    if not (stages := [stage for stage in stages if furthest > side * stage.level]):
        return harm(name, 0.0, margin, unit)
    now, was = (mean(side * each.values, margins.CYCLE_S) for each in both)
    # A source that has stopped on droop alone fared worse there than at any stage.
    now[ndimage.maximum_filter1d(~run.live, rows_in(margins.CYCLE_S), axis=0)], was[~alone.live] = -np.inf, np.inf
    worst, detail, from_s = 0.0, "", np.inf
    for stage in stages:
        delay = rows_in(stage.for_s)
        held, held_alone = (
            ndimage.minimum_filter1d(values, delay + 1, axis=0, mode="constant", cval=-np.inf) for values in (now, was)
        )
        held_alone = ndimage.maximum_filter1d(held_alone, 2 * rows_in(margins.NEAR_S) + 1, axis=0, mode="nearest")
        between = (held_alone <= side * stage.level) & (held > side * stage.level)
        excess = np.subtract(held, held_alone, out=np.zeros(held.shape), where=between)
        if (harmful := (excess > margin).any(axis=1)).any():
            from_s = min(from_s, float(time_s[harmful.argmax()]) - stage.for_s / 2)
        if excess.max() > worst:
            row, k = np.unravel_index(excess.argmax(), excess.shape)
            worst, how_long = float(excess[row, k]), f" for {stage.for_s:g} s" * bool(delay)
            detail = (
                f"{run.names[k]} reaches {side * held[row, k]:.2f} {unit}{how_long}, against "
                f"{side * held_alone[row, k]:.2f} {unit} on droop alone, at {time_s[row]:.2f} s"
            )
    return harm(name, worst, margin, unit, detail, from_s)
