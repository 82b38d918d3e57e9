"""Breakers, the grid, and the trips, starts and stops of inverters and diesel sets."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from edge.sensing.sources import STOPPED_PU, STOPPED_S
from edge.site.fleet import Flags, Floats, Labels
from edge.site.guards import CLEAR_S, SETTLE_S, TRANSIENT_S
from hil.importers.recording.draft import Draft
from hil.importers.recording.instruments import Believed
from hil.importers.recording.signals import Signals, filled, held, refresh_s
from hil.plant.elements import Branch, Diesel, Grid
from hil.plant.graph import islands

LOADED_PU = 0.05  # of its rating; a source that loses this much at once has tripped


@dataclass(frozen=True, slots=True)
class Network:
    """The plant's islands through the recording."""

    index: dict[str, int]  # of the buses
    labels: Labels  # a row for each state of the breakers, and a column for each bus
    state: Labels  # in each cycle
    tied: Flags

    def joined(self, bus: str, other: str) -> Flags:
        return (self.labels[:, self.index[bus]] == self.labels[:, self.index[other]])[self.state]


def network(draft: Draft, seen: Believed) -> Network:
    signals, spec, site, count = draft.signals, draft.spec, draft.signals.site, len(draft.signals.time_s)
    closed: dict[str, Flags] = {}
    for breaker in site.breakers:
        if np.isnan(bit := held(signals.bit(breaker))).any():
            draft.missed.append(f"Breaker {breaker.name}: it was never read, so it stays as the plant file has it.")
        elif breaker.name in spec.names("branch"):
            closed[breaker.name] = bit == 1
        elif not bit.all():
            at_s = signals.time_s[bit.argmin()]
            draft.missed.append(f"Breaker {breaker.name}, open at {at_s:.1f} s: the plant has no branch of that name.")
    tied = held(signals.bit(site.permissive)) == 0 if site.permissive else np.zeros(count, dtype=bool)
    if spec.grids:
        grid = spec.grids[0]
        tied = closed.setdefault(grid.name, tied if site.permissive else np.full(count, grid.closed))
    else:
        for span in signals.spans(tied):
            draft.fault("grid-tie", None, span.start_s, span.end_s, **_grid_offset(signals, seen.hz[span.rows, 0]))
    if tied.any():
        draft.missed.append("The load while the site was tied, as with the permissive off: the grid is not measured.")
    switched: tuple[Branch | Grid, ...] = (*spec.branches, *spec.grids)
    for element in (each for each in switched if each.name in closed):
        _operate(draft, seen, element, closed[element.name])

    index, moving = {bus.name: k for k, bus in enumerate(spec.buses)}, [b for b in spec.branches if b.name in closed]
    states, state = np.unique([tied, *(closed[b.name] for b in moving)], axis=1, return_inverse=True)
    fixed = [b for b in spec.branches if b.closed and b.name not in closed]
    links = [[*fixed, *(b for b, on in zip(moving, column[1:], strict=True) if on)] for column in states.T]
    labels = [islands(len(index), spec.ends(each)) for each in links]
    return Network(index, np.array(labels), state.ravel(), tied)


def _operate(draft: Draft, seen: Believed, element: Branch | Grid, closed: Flags) -> None:
    """A branch that the plant file has closed begins so, since a plant must begin with a source in each part."""
    signals = draft.signals
    begins_closed = bool(closed[0]) or (element.closed and not isinstance(element, Grid))
    if begins_closed != element.closed:
        draft.change(element, closed=begins_closed)
    if begins_closed:
        for span in signals.spans(~closed):
            draft.fault("line-open", element.name, span.start_s, span.end_s)
    elif isinstance(element, Grid) and element.sync_check and (tie := signals.site.tie):
        # The grid is back once its side is live, and the relay closes when the controller has brought them in step.
        near, far = signals.samples["volts"][:, -2:].T
        for span in signals.spans(closed | (held(np.abs(far)) > tie.voltage_v / 2), CLEAR_S):
            at = min(span.rows.start + 3, len(closed) - 1)
            angle_deg = np.nan_to_num(math.degrees(cmath.phase(far[at] * near[at].conjugate())))
            offset = _grid_offset(signals, seen.hz[span.rows, -1])
            draft.fault("line-close", element.name, span.start_s, span.end_s, angle_deg=angle_deg, **offset)
    else:
        for span in signals.spans(closed):
            offset = _grid_offset(signals, seen.hz[span.rows, 0]) if isinstance(element, Grid) else {}
            draft.fault("line-close", element.name, span.start_s, span.end_s, **offset)


def _grid_offset(signals: Signals, hz: Floats) -> dict[str, float]:
    known = hz[np.isfinite(hz)] - signals.site.nominal_hz
    return {"offset_hz": round(float(np.clip(np.median(known), -3, 3)), 3)} if len(known) else {}


def inverter_kw(draft: Draft, index: int, seen: Believed, parts: Network) -> tuple[Floats, Flags]:
    """Its power, and when it ran. Without a state that says so, it has tripped if its current ends at once."""
    signals = draft.signals
    der, time_s, own = signals.site.ders[index], signals.time_s, signals.inverters[:, index]
    loading = held(np.hypot(seen.kw[:, index], np.nan_to_num(seen.kvar[:, index]))) / der.rating_kva
    idle, off = loading < STOPPED_PU / 2, held(own["running"]) == 0
    late_s = refresh_s(own) + TRANSIENT_S
    off |= idle & (np.interp(time_s + late_s, time_s, off) > 0)  # its state is read later than its power
    switched = signals.since(np.diff(parts.state, prepend=parts.state[0]) != 0) < STOPPED_S  # which may unload it
    for span in signals.spans(idle):
        before = np.interp(span.start_s - signals.slowest_s - TRANSIENT_S / 2, time_s, loading)
        if before > LOADED_PU and span.end_s - span.start_s > STOPPED_S and not switched[span.rows.start]:
            off[span.rows] |= not off[span.rows].any()
    plants = draft.inverter(der.name)
    begins_off = bool(off[0]) and plants.start_voltage_pu is None
    if begins_off == plants.running:
        draft.change(plants, running=not begins_off)
    for span in signals.spans(~off if begins_off else off):
        draft.fault("der-start" if begins_off else "der-trip", der.name, span.start_s, span.end_s)
    return filled(time_s, np.where(off, 0.0, seen.kw[:, index])), ~off


def diesel_kw(draft: Draft, diesel: Diesel, seen: Believed, parts: Network) -> tuple[Floats, Flags]:
    """Its power as measured, or else by its droop and NaN while it ramps; and when it ran."""
    signals, time_s = draft.signals, draft.signals.time_s
    genset = next((genset for genset in signals.site.gensets if genset.name == diesel.name), None)
    shown = held(signals.bit(genset.running)) if genset and genset.running else np.full(len(time_s), np.nan)
    kw = kvar = np.full(len(time_s), np.nan)
    if genset and genset.meter:
        k = signals.places.index(diesel.name, len(signals.site.ders))
        kw, kvar = seen.kw[:, k], np.nan_to_num(seen.kvar[:, k])
        loaded = np.where(np.isnan(kw), np.nan, np.hypot(kw, kvar) > STOPPED_PU * diesel.rating_kva)
        shown = held(np.fmin(shown, loaded))  # its bit may come on as the engine starts
    running = np.full(len(time_s), diesel.running)
    if np.isnan(shown).any():
        draft.missed.append(f"Starts, stops and trips of {diesel.name}: nothing recorded shows them but as load.")
    else:
        running[:] = False
        for span in signals.spans(shown == 1, STOPPED_S):
            running[span.rows] = True
    measured = not np.isnan(kw).all()
    kw = filled(time_s, np.where(running, kw, 0.0)) if measured else _by_droop(draft, diesel, seen, parts)
    if not (measured or diesel.droop_pct or not running.any()):
        draft.missed.append(f"The changes of load that {diesel.name} took up: it is isochronous, and not measured.")
    if running[0] != diesel.running:
        draft.change(diesel, running=bool(running[0]))

    ders_kw = sum(np.nan_to_num(filled(time_s, column)) for column in seen.kw.T[: len(signals.site.ders)])
    rate_kw_s, ramping = diesel.rating_kw / diesel.ramp_s, np.zeros(len(time_s), dtype=bool)
    for span in signals.spans(running):
        rows = span.rows
        if rows.start:
            draft.change(diesel, start_delay_s=0)  # the recording shows when it closed, and not when it was called
            draft.fault("diesel-start", diesel.name, span.start_s)
            ramping[rows] = time_s[rows] < span.start_s + kw[rows].max() / rate_kw_s + SETTLE_S
        if span.end_s == math.inf:
            continue
        if _is_step(signals, kw if measured else np.asarray(ders_kw), span.end_s, LOADED_PU * diesel.rating_kw):
            draft.fault("diesel-trip", diesel.name, span.end_s)
        else:
            before_kw = kw[rows][time_s[rows] >= min(span.end_s - diesel.ramp_s, time_s[rows][-1])].max()
            start_s = max(span.end_s - max(before_kw, 0.0) / rate_kw_s, span.start_s + 0.01)
            draft.fault("diesel-stop", diesel.name, start_s)
            ramping[rows] |= time_s[rows] > start_s - CLEAR_S
    return np.where(running, np.where(ramping & (not measured), np.nan, kw), 0.0), running


def _is_step(signals: Signals, kw: Floats, at_s: float, least_kw: float) -> bool:
    """It moves across this moment by far more than it did just before, as it would on a ramp."""
    half_s = refresh_s(signals.samples) + TRANSIENT_S
    earlier, before, after = np.interp(at_s + half_s * np.array([-3, -1, 1]), signals.time_s, kw)
    return bool(abs(after - before) > abs(before - earlier) + least_kw)


def _by_droop(draft: Draft, diesel: Diesel, seen: Believed, parts: Network) -> Floats:
    """From the frequency of the inverters in its island."""
    signals, time_s, nominal_hz = draft.signals, draft.signals.time_s, draft.spec.nominal_hz
    if diesel.base_load or not diesel.droop_pct:
        return np.full(len(time_s), diesel.p_kw)
    total, count = np.zeros((2, len(time_s)))
    for der in draft.spec.ders:
        hz = seen.hz[:, signals.places.index(der.name)]
        near = parts.joined(der.bus, diesel.bus) & np.isfinite(hz)
        total, count = total + np.where(near, hz, 0.0), count + near
    hz = np.nan_to_num(filled(time_s, total / np.where(count, count, np.nan)), nan=nominal_hz)
    hz = median_filter(hz, round(1 / signals.site.control.period_s) | 1, mode="nearest")
    fall_pct = 100 * ((diesel.frequency_hz or nominal_hz) - hz) / nominal_hz
    return np.clip(diesel.p_kw + fall_pct / diesel.droop_pct * diesel.rating_kw, 0, diesel.rating_kw)
