"""How each inverter followed its setpoints in a recording.

Whatever the rest of the site does, a DER's frequency obeys its own droop:

    Δf / droop = scale · r − P + constant

Here r is the setpoint P* after a delay and a lag. Each pair of those on a grid is fitted by least squares. The
scale is fitted too, but not reported: in closed loop, r moves with P, and it comes out up to a fifth off.
"""

import math
from itertools import product

import numpy as np
from scipy.linalg import solve_banded

from akooc._files.tables import merged
from edge.site.events import EventName
from edge.site.fleet import Flags, Floats
from hil.importers.recording.draft import Draft
from hil.importers.recording.signals import Signals, filled

STEP_S = 0.01
STRIDE = 5  # smoothed signals need no finer look
DELAYS_S = np.r_[0:0.3:0.02, 0.3:1.01:0.05]
LAGS_S = np.r_[0:0.2:0.025, 0.2:0.6:0.05, 0.6:2.01:0.1]
SMOOTHING_S = 0.1  # twice, on both sides of the equation, so it biases nothing
OFFSET_S = 2.0  # slower changes are taken as the constant
# A mix of these takes up the inverter's own filter of P. A longer one would take up part of r too, as r follows P.
POWER_LAGS_S = (0.03, 0.1)
EXPLAINED = 0.7  # of what P alone leaves unexplained: below it, the setpoints moved too little to tell anything
SAMPLES_S = 1.0  # what the fit leaves over is correlated for about this long
SURE_S = 0.1  # the most by which delay and lag together may be uncertain


def fit_following(draft: Draft, index: int, seeing_s: float, running: Flags) -> None:
    """`seeing_s` is from the middle of a PMU's window to its frame's arrival."""
    signals, name = draft.signals, draft.signals.places[index]
    troubled = draft.misread(name) | signals.stood(EventName, name) | signals.stood([EventName.DISTURBANCE])
    if np.isnan(signals.inverters["sent_kw"][:, index]).all():
        why = "it was sent nothing"
    elif not signals.site.points[index].pmu:  # a Modbus value has no angle, and its age is less sure than the delay
        why = "only a PMU shows how quickly it follows, and it has none"
    elif found := _delay_and_lag(signals, index, seeing_s, running & ~troubled):
        delay_s, lag_s = found
        draft.plant = merged(draft.plant, {"inverters": {"der": {name: {"delay_s": delay_s, "lags_s": [lag_s]}}}})
        draft.notes.append(f"{name}: a delay of {delay_s:g} s and a lag of {lag_s:g} s.")
        return
    else:
        why = "its setpoints were too few or too calm to show how it follows"
    draft.notes.append(f"{name} keeps the plant file's delay and lag: {why}. akooc check --active measures them.")


def _delay_and_lag(signals: Signals, index: int, seeing_s: float, sound: Flags) -> tuple[float, float] | None:
    """None if the recording does not tell."""
    der, site, sent = signals.site.ders[index], signals.site, signals.inverters["sent_kw"][:, index]
    samples = signals.samples[:, index]
    stamp_s, volts, power = samples["stamp_s"], samples["volts"], np.where(sound, samples["kw"], np.nan)
    good = np.flatnonzero(np.isfinite(volts + power + sent))
    good = good[np.diff(np.maximum.accumulate(stamp_s[good]), prepend=-np.inf) > 0]
    if len(good) < 50:
        return None
    seen_s = stamp_s[good] - stamp_s[good[0]]
    seen_s += np.median(samples["arrived_s"][good] - seen_s) - seeing_s
    time_s = np.arange(max(seen_s[0], 0.0), min(seen_s[-1], signals.time_s[-1]), STEP_S)
    if len(time_s) < 50:
        return None
    hz = np.angle(volts[good[1:]] / volts[good[:-1]]) / math.tau / np.diff(seen_s)
    hz_per_kw = der.droop.rated_hz(der.rating_kva, site.nominal_hz) / der.rating_kva
    y = _passed(np.interp(time_s, (seen_s[1:] + seen_s[:-1]) / 2, hz / hz_per_kw))
    p_kw = _passed(np.interp(time_s, seen_s, power[good]))
    held = np.maximum(np.searchsorted(signals.time_s, time_s, side="right") - 1, 0)
    u = _passed(filled(signals.time_s, sent)[held])
    # After a pause in the setpoints or the frames, the inverter was not following what is drawn across it.
    paused = ~np.isfinite(sent + power) | np.roll(signals.resumed, -1)
    kept = np.flatnonzero(signals.since(paused)[held] > 3 * OFFSET_S)[::STRIDE]
    if len(kept) < 50:
        return None

    basis = np.linalg.qr(np.column_stack([p_kw, *(_lagged(p_kw, lag_s) for lag_s in POWER_LAGS_S)])[kept])[0]
    left = y[kept] - basis @ (basis.T @ y[kept])
    lagged, fits = {lag_s: _lagged(u, lag_s) for lag_s in LAGS_S}, []
    for delay_s, lag_s in product(DELAYS_S, LAGS_S):
        r = lagged[lag_s][np.maximum(kept - round(delay_s / STEP_S), 0)]
        r -= basis @ (basis.T @ r)
        scale = r @ left / (r @ r + 1e-12)
        fits.append((1 - scale * (r @ left) / (left @ left + 1e-12), delay_s, lag_s))
    misfit, delays_s, lags_s = np.array(fits).T
    best, independent = misfit.argmin(), STRIDE * STEP_S * len(kept) / SAMPLES_S
    likely = misfit <= misfit[best] * (1 + 4 / independent)
    if misfit[best] > 1 - EXPLAINED or np.ptp((delays_s + lags_s)[likely]) / 2 > SURE_S:
        return None
    return round(float(delays_s[best]), 3), round(float(lags_s[best]), 3)


def _lagged(values: Floats, lag_s: float) -> Floats:
    """y[k] − keep · y[k − 1] = (1 − keep) · x[k]. scipy.signal would take half a second to import."""
    keep = math.exp(-STEP_S / lag_s) if lag_s else 0.0
    return solve_banded((1, 0), np.outer([1, -keep], np.ones(len(values))), (1 - keep) * values, check_finite=False)


def _passed(values: Floats) -> Floats:
    smooth = _lagged(_lagged(values - values[:20].mean(), SMOOTHING_S), SMOOTHING_S)
    return smooth - _lagged(smooth, OFFSET_S)
