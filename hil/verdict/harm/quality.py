"""Harm to what the loads get: lasting errors of frequency and voltage, and lasting swings."""

from collections.abc import Iterator, Sequence

import numpy as np

from hil.metrics.columns import Columns, der_mean
from hil.plant.protocol import Trace
from hil.verdict.harm import margins
from hil.verdict.harm.pair import Pair, harm, saying
from hil.verdict.harm.windows import STRIDE, highest, highest_at_strides, rows_in
from hil.verdict.limits import watched
from hil.verdict.outcome import Check


def error_checks(pair: Pair) -> Iterator[Check]:
    hz = (each.frequency_hz for each in pair.levels)
    words = saying("{} runs at {:.3f} Hz, against {:.3f} Hz on droop alone", pair.ders, *hz)
    yield pair.lasting("frequency error", -pair.restored_hz, pair.running, margins.FREQUENCY_HZ, "Hz", words)

    run, alone = (pair.everywhere(each, "voltage_pu") for each in pair.levels)
    now, before, live = run.values - pair.target_pu, alone.values - pair.target_pu, run.live & alone.live
    worst = np.abs(before).max(axis=1, keepdims=True, where=live, initial=0.0)
    # An order to unload a DER takes its support from the voltage.
    worst[(pair.ordered.share[::STRIDE] == 0).any(axis=1)] = np.inf
    allowed = np.maximum(np.abs(before), np.minimum(worst, margins.EVENED_PU - margins.VOLTAGE_PU))
    is_der = np.arange(len(run.names)) < len(pair.ders)
    was, is_now = (np.nan_to_num(der_mean(errors[:, is_der], pair.running))[:, None] for errors in (before, now))
    carried = before + np.clip(is_now - was, np.minimum(-was, 0), np.maximum(-was, 0))
    allowed = np.maximum(allowed, np.minimum(np.abs(carried), margins.CARRIED_PU - margins.VOLTAGE_PU))
    words = saying("{} is at {:.3f} pu, against {:.3f} pu on droop alone", run.names, run.values, alone.values)
    for name, part in (("voltage error at a DER", is_der), ("voltage error at a load", ~is_der)):
        yield pair.lasting(name, np.abs(now) - allowed, live & part, margins.VOLTAGE_PU, "pu", words)


def swing_checks(pair: Pair) -> Iterator[Check]:
    def powers(trace: Trace) -> Columns:
        names = tuple(f"the {kind} power of {der}" for kind in ("active", "reactive") for der in pair.ders)
        values = np.hstack([trace.p_kw / pair.rating_kva, trace.q_kvar / pair.rating_kva])
        return Columns(names, values, np.tile(trace.running, 2))

    frequency = [watched(trace, pair.spec, "frequency_hz") for trace in pair.traces]
    voltage = [pair.everywhere(trace, "voltage_pu") for trace in pair.traces]
    yield _swing(pair, "frequency swing", frequency, margins.FREQUENCY_HZ, "Hz")
    yield _swing(pair, "voltage swing", voltage, margins.VOLTAGE_PU, "pu")
    yield _swing(pair, "power swing", [*map(powers, pair.traces)], margins.SHIFT_PU, "pu")


def _swing(pair: Pair, name: str, both: Sequence[Columns], margin: float, unit: str) -> Check:
    """A swing is the lesser of the largest rise and the largest fall in one period, so a step or a ramp is none."""
    (run, alone), checks = both, [harm(name, 0.0, margin, unit)]
    live = run.live[::STRIDE] & alone.live[::STRIDE]
    text = f"{{}} keeps swinging by {{:.3g}} {unit} from peak to peak, against {{:.3g}} {unit} on droop alone"
    for period_s in (each for each in margins.SWING_PERIODS_S if rows_in(2 * each) < len(run.values)):
        whole, half = rows_in(period_s), rows_in(period_s / 2)
        rise, fall = (highest_at_strides(each + highest(-each, half), whole) for each in (run.values, -run.values))
        span = highest_at_strides(alone.values, whole + half) + highest_at_strides(-alone.values, whole + half)
        swing = np.minimum(rise, fall)
        words = saying(text, run.names, swing, span)
        checks.append(pair.lasting(name, swing - margins.SWING_FACTOR * span, live, margin, unit, words, 2 * period_s))
    return max(checks, key=lambda check: check.value or 0.0)
