"""Harm to the sources: loading outside their range, power moved for nothing, and setpoints wound up."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from edge.site.fleet import Flags, Floats
from hil.metrics.columns import island_sums, plant_columns
from hil.plant.spec import PlantSpec
from hil.verdict.harm import margins
from hil.verdict.harm.pair import Pair, saying
from hil.verdict.harm.windows import STRIDE, mean, on_the_way
from hil.verdict.outcome import Check
from hil.verdict.record import Record

DEAD_PU = 0.5  # below this a load is taken to be without supply


def range_checks(pair: Pair) -> Iterator[Check]:
    """How much further outside its range a DER or a diesel set is than on droop alone."""
    names, diesels = tuple(pair.diesels), pair.diesels.values()
    rating = np.append(pair.rating_kva, [diesel.rating_kva for diesel in diesels])
    low, high = _range([dict(der) for der in pair.spec.ders], "p_{}_kw") / pair.rating_kva
    low = np.append(low, [diesel.min_load_pct / 100 for diesel in diesels])
    high = np.append(high, [diesel.power_factor for diesel in diesels])
    run, alone = (pair.everywhere(each, "p_kw", names) for each in pair.levels)
    p = np.array([run.values, alone.values]) / rating
    s = np.hypot(p, np.array([pair.everywhere(each, "q_kvar", names).values for each in pair.levels]) / rating)
    above, below = np.maximum(np.maximum(s - 1, p - high), 0), np.maximum(low - p, 0)
    for name, (now, was), shown in (("source above its range", above, s), ("source below its range", below, p)):
        words = saying("{} carries {:.0%} of its rating, against {:.0%} on droop alone", run.names, *shown)
        yield pair.lasting(name, now - was, run.live & alone.live, margins.RANGE_PU, "pu", words)


def shift_checks(pair: Pair) -> Iterator[Check]:
    """Power that has moved, less the most that the restored frequency and voltage can account for."""
    (run, alone), spec, total = pair.levels, pair.spec, island_sums(pair.run)
    others, others_alone = (plant_columns(each, "p_kw") for each in pair.levels)
    alike = (run.island == alone.island) & (run.tied == alone.tied) & (run.running == alone.running)
    live = pair.running & (alike.all(axis=1) & (others.live == others_alone.live).all(axis=1))[:, None]
    fleet_kva = np.maximum(total(pair.rating_kva), 1e-9)
    restored_hz = np.maximum(total(pair.restored_hz * pair.rating_kva) / fleet_kva, 0)
    plants = (spec, *(stage.spec for stage in pair.scenario.stages if stage.spec))  # as changes of settings leave it
    from_others_kw = restored_hz * max(map(_drooping_kw_per_hz, plants))
    # An impedance draws power by the square of its voltage.
    loads = [plant_columns(each, "voltage_pu").values for each in pair.levels]
    now_pu, was_pu = loads if loads[0].size else (run.voltage_pu, alone.voltage_pu)
    growth = np.abs((now_pu / np.maximum(was_pu, DEAD_PU)) ** 2 - 1) * (was_pu > DEAD_PU)
    by_voltage_kw = (growth.max(axis=1) * np.abs(alone.p_kw.sum(axis=1) + others_alone.values.sum(axis=1)))[:, None]
    now_kw, was_kw = total(run.p_kw), total(alone.p_kw)

    def taken(row: int, k: int) -> str:
        shares = (kw[row, k] / fleet_kva[row, k] for kw in (now_kw, was_kw))
        text = "the inverters give {:.0%} of their rating, against {:.0%} on droop alone".format(*shares)
        if others.names:
            now, was = others.values[row], others_alone.values[row]
            most = int(np.abs(now - was).argmax())
            text += f", and {others.names[most]} {now[most]:.0f} kW against {was[most]:.0f} kW"
        return f"{text}, with the frequency {1000 * restored_hz[row, k]:.0f} mHz nearer its target"

    excess = (np.abs(now_kw - was_kw) - from_others_kw - by_voltage_kw) / fleet_kva
    yield pair.lasting("load shifted for nothing", excess, live, margins.SHIFT_PU, "pu", taken)

    # What would have to move for fair shares, by rating or by droop.
    kw_per_hz = 2 * np.pi * pair.rating_kva / [d.droop.rated_rad_s(d.rating_kva, spec.nominal_hz) for d in spec.ders]
    weights = (pair.rating_kva, kw_per_hz)
    parts = [weight / np.maximum(total(weight), 1e-9) for weight in weights]
    astray_kw = [total(np.abs(run.p_kw - now_kw * part)) / 2 for part in parts]
    astray_alone_kw = [total(np.abs(alone.p_kw - was_kw * part)) / 2 for part in parts]
    if (pair.ordered.share != 1).any():  # to ignore an order, as in shadow mode, is no harm
        astray_kw += [_disobeyed_kw(pair, weight) for weight in weights]

    def uneven(row: int, k: int) -> str:
        island = np.flatnonzero(pair.running[row] & (run.island[row] == run.island[row, k]))
        now, was = (each.p_kw[row] / pair.rating_kva for each in pair.levels)
        most, least = island[now[island].argmax()], island[now[island].argmin()]
        return (
            f"{pair.ders[most]} gives {now[most]:.0%} of its rating and {pair.ders[least]} {now[least]:.0%}, "
            f"against {was[most]:.0%} and {was[least]:.0%} on droop alone"
        )

    # A DER that is not steered falls back along its droop as the frequency is restored, and the rest take that load.
    excess = (np.min(astray_kw, axis=0) - np.min(astray_alone_kw, axis=0) - restored_hz * total(kw_per_hz)) / fleet_kva
    yield pair.lasting("load shared unevenly", excess, live & ~_evens_charge(pair), margins.SHIFT_PU, "pu", uneven)

    flows = (pair.everywhere(each, "q_kvar", others.names).values for each in pair.levels)
    now_kvar, was_kvar = ((np.abs(q).sum(axis=1) - np.abs(q.sum(axis=1)))[:, None] / 2 for q in flows)
    restored_pu = pair.restored_pu.max(axis=1, keepdims=True, where=pair.running, initial=0.0)
    excess = (now_kvar - was_kvar) / pair.rating_kva.sum() - restored_pu / margins.LEAST_REACTANCE_PU
    words = saying("{:.0f} kvar flow from source to source, against {:.0f} kvar on droop alone", now_kvar, was_kvar)
    yield pair.lasting("reactive power circulating", excess, live.any(axis=1)[:, None], margins.SHIFT_PU, "pu", words)


def _drooping_kw_per_hz(spec: PlantSpec) -> float:
    """Of the sources that are not DERs. An isochronous set and the grid give way to no restored frequency."""
    kw = sum(d.rating_kw * 100 / d.droop_pct + d.rating_kva * d.damping_pu for d in spec.diesels if d.droop_pct)
    kw += sum(pv.rating_kva * 100 / pv.frequency_watt.droop_pct for pv in spec.pvs if pv.frequency_watt)
    return kw / spec.nominal_hz


def _disobeyed_kw(pair: Pair, weight: Floats) -> Floats:
    """What would have to move for the split that was ordered."""
    ordered, total, p_kw = pair.ordered, island_sums(pair.traces[0]), mean(pair.traces[0].p_kw)
    weight = weight * ordered.share
    wanted = ordered.fixed_kw + total(p_kw - ordered.fixed_kw) * weight / np.maximum(total(weight), 1e-9)
    return total(np.abs(p_kw - np.clip(p_kw, *on_the_way(wanted, ordered.since_s[:, None]))))[::STRIDE] / 2


def _evens_charge(pair: Pair) -> Flags:
    """A column that is True while load has moved from emptier batteries to clearly fuller ones."""
    charge = plant_columns(pair.run, "soc_pct", pair.ders)
    if not charge.names:
        return np.zeros(1, bool)
    moved_kw = (pair.run.p_kw - pair.alone.p_kw)[:, [pair.ders.index(name) for name in charge.names]]
    towards = (moved_kw * (charge.values - charge.values.mean(axis=1, keepdims=True))).sum(axis=1) > 0
    return (towards & (np.ptp(charge.values, axis=1) > margins.UNEVEN_CHARGE_PCT))[:, None]


def windup_check(pair: Pair, record: Record, site: Mapping[str, Any]) -> Check:
    """How far a setpoint was driven, to sit at its limit against an error that it does not lessen.

    `site` has the tables of the controller's site file. Each DER has a column for P, and then each has one for Q.
    """
    run, trace, tables = pair.run, pair.traces[0], site.get("der") or [dict(der) for der in pair.spec.ders]
    p, q = (np.asfortranarray(values[: len(trace.time_s)]) for values in (record.p_set_kw, record.q_set_kvar))
    sent, rating = np.hstack([p, q]), np.tile(pair.rating_kva, 2)
    low, high = np.hstack([_range(tables, "p_{}_kw"), _range(tables, "q_{}_kvar")])
    slack = margins.AT_LIMIT_PU * rating
    at_limit = (sent <= low + slack) | (sent >= high - slack)
    for k, name in enumerate(pair.ders):  # a battery's limits move with its charge
        at_limit[:, k] |= p[:, k] <= slack[k] - trace.plant.get(f"{name}.charge_limit_kw", np.inf)
        at_limit[:, k] |= p[:, k] >= trace.plant.get(f"{name}.discharge_limit_kw", np.inf) - slack[k]
    other = np.hstack([q, p])
    at_limit |= (sent**2 + other**2 >= (rating - slack) ** 2) & (np.abs(sent) >= np.abs(other))
    error = np.hstack([run.frequency_hz - pair.target_hz, run.voltage_pu - pair.target_pu])
    band = np.repeat([margins.DEAD_BAND_HZ, margins.DEAD_BAND_PU], len(pair.ders))
    in_vain = (np.abs(error) > band) & (np.hstack([pair.restored_hz, pair.restored_pu]) < band / 2)
    # To give what was ordered may take a setpoint at its limit. A DER that is out of service is to give no Q either.
    astray = np.hstack([np.abs(run.p_kw - pair.ordered.fixed_kw[::STRIDE]), np.hypot(run.p_kw, run.q_kvar)])
    unasked = np.tile(pair.ordered.share[::STRIDE] > 0, 2) | (astray > margins.RANGE_PU * rating)
    wound = np.tile(pair.running, 2) & (mean(1.0 * at_limit)[::STRIDE] > 0.5) & in_vain & unasked
    units, axes = (np.repeat(each, len(pair.ders)) for each in (("kW", "kvar"), ("frequency", "voltage")))
    text = "{} is held at its limit, {:.0f} {}, and the {} is no better for it"
    words, driven = saying(text, pair.ders * 2, sent[::STRIDE], units, axes), np.abs(sent[::STRIDE] - sent[0]) / rating
    return pair.lasting("setpoint wound up", driven, wound, margins.SHIFT_PU, "pu", words)


def _range(ders: Sequence[Mapping[str, Any]], key: str) -> Floats:
    """The lowest and the highest for each DER, which by default are its rating."""
    given = np.array([[der.get(key.format(end)) for der in ders] for end in ("min", "max")], float)
    return np.where(np.isnan(given), np.outer((-1, 1), [der["rating_kva"] for der in ders]), given)
