"""Harm to the sources: loading outside their range, power moved for nothing, and setpoints wound up."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from edge.site.fleet import Floats
from hil.metrics.columns import island_sum, plant_columns
from hil.plant.spec import PlantSpec
from hil.verdict.harm import margins
from hil.verdict.harm.pair import Levels, Pair, mean
from hil.verdict.harm.targets import on_the_way
from hil.verdict.outcome import Check
from hil.verdict.record import Record

DEAD_PU = 0.5  # below this a load is taken to be without supply


def range_checks(pair: Pair) -> Iterator[Check]:
    """How much further outside its range a DER or a diesel set is than on droop alone."""
    others, ders = pair.run.others, pair.spec.ders
    diesels = [diesel for diesel in pair.spec.diesels if diesel.name in others.names]
    at = [others.names.index(diesel.name) for diesel in diesels]
    names = [source.name for source in (*ders, *diesels)]
    rating = np.r_[pair.rating_kva, [diesel.rating_kva for diesel in diesels]]
    low, high = _range([der.model_dump() for der in ders], "p_{}_kw") / pair.rating_kva
    low, high = (
        np.r_[low, [diesel.min_load_pct / 100 for diesel in diesels]],
        np.r_[high, [diesel.power_factor for diesel in diesels]],
    )
    live = np.hstack([pair.running, (others.live & pair.alone.others.live & pair.comparable)[:, at]])
    p = [np.hstack([each.p_kw, each.other_kw[:, at]]) / rating for each in (pair.run, pair.alone)]
    q = [np.hstack([each.q_kvar, each.other_kvar[:, at]]) / rating for each in (pair.run, pair.alone)]
    s = np.hypot(p, q)
    above, below = np.maximum(np.maximum(s - 1, p - high), 0), np.maximum(low - p, 0)

    for name, beyond, shown in (("source above its range", above, s), ("source below its range", below, np.array(p))):

        def words(row: int, k: int, shown: Floats = shown) -> str:
            return "{} carries {:.0%} of its rating, against {:.0%} on droop alone".format(names[k], *shown[:, row, k])

        yield pair.lasting(name, beyond[0] - beyond[1], live, margins.RANGE_PU, "pu", words)


def shift_checks(pair: Pair) -> Iterator[Check]:
    """Power that has moved, less the most that the restored frequency and voltage can account for."""
    run, alone, spec = pair.run, pair.alone, pair.spec
    alike = (run.trace.island == alone.trace.island) & (run.trace.tied == alone.trace.tied)
    alike &= run.trace.running == alone.trace.running
    live = pair.running & alike.all(axis=1)[:, None] & (run.others.live == alone.others.live).all(axis=1)[:, None]

    def total(values: Floats) -> Floats:
        return island_sum(values, run.trace.island, run.trace.running)

    fleet_kva = np.maximum(total(pair.rating_kva), 1e-9)
    restored_hz = np.maximum(total(pair.restored_hz * pair.rating_kva) / fleet_kva, 0)
    from_others_kw = restored_hz * max(map(_drooping_kw_per_hz, (spec, *pair.later)))
    # An impedance draws power by the square of its voltage.
    now_pu, was_pu = (each.load_pu if run.loads.names else each.pu for each in (run, alone))
    growth = np.abs((now_pu / np.maximum(was_pu, DEAD_PU)) ** 2 - 1) * (was_pu > DEAD_PU)
    demand_kw = np.abs(alone.p_kw.sum(axis=1) + alone.other_kw.sum(axis=1))
    by_voltage_kw = (growth.max(axis=1, initial=0.0) * demand_kw)[:, None]
    now_kw, was_kw = total(run.p_kw), total(alone.p_kw)

    def taken(row: int, k: int) -> str:
        shares = (kw[row, k] / fleet_kva[row, k] for kw in (now_kw, was_kw))
        text = "the DERs give {:.0%} of their rating, against {:.0%} on droop alone".format(*shares)
        if run.others.names:
            other = int(np.abs(run.other_kw[row] - alone.other_kw[row]).argmax())
            text += f", and {run.others.names[other]} {run.other_kw[row, other]:.0f} kW"
            text += f" against {alone.other_kw[row, other]:.0f} kW"
        return f"{text}, with the frequency {1000 * restored_hz[row, k]:.0f} mHz nearer its target"

    excess = (np.abs(now_kw - was_kw) - from_others_kw - by_voltage_kw) / fleet_kva
    yield pair.lasting("load shifted for nothing", excess, live, margins.SHIFT_PU, "pu", taken)

    kw_per_hz = (
        np.array([d.rating_kva / d.droop.rated_rad_s(d.rating_kva, spec.nominal_hz) for d in spec.ders]) * np.pi * 2
    )

    def misplaced_kw(each: Levels) -> Floats:
        """What would have to move for fair shares, by rating or by droop."""
        shares = (total(each.p_kw) * w / np.maximum(total(w), 1e-9) for w in (pair.rating_kva, kw_per_hz))
        return np.asarray(np.min([total(np.abs(each.p_kw - share)) / 2 for share in shares], axis=0))

    def disobeyed_kw(weight: Floats) -> Floats:
        """What would have to move for the split that was ordered."""
        weight = weight * pair.share
        wanted = pair.fixed_kw + (now_kw - total(pair.fixed_kw)) * weight / np.maximum(total(weight), 1e-9)
        return total(np.abs(run.p_kw - np.clip(run.p_kw, *on_the_way(wanted, pair.freshly_ordered)))) / 2

    astray_kw = misplaced_kw(run)
    if (pair.share != 1).any():  # to ignore an order, as in shadow mode, is no harm
        astray_kw = np.min([astray_kw, disobeyed_kw(pair.rating_kva), disobeyed_kw(kw_per_hz)], axis=0)

    def uneven(row: int, k: int) -> str:
        island = np.flatnonzero(pair.running[row] & (run.trace.island[row] == run.trace.island[row, k]))
        now, was = (each.p_kw[row] / pair.rating_kva for each in (run, alone))
        most, least = island[now[island].argmax()], island[now[island].argmin()]
        return (
            f"{pair.ders[most]} gives {now[most]:.0%} of its rating and {pair.ders[least]} {now[least]:.0%}, "
            f"against {was[most]:.0%} and {was[least]:.0%} on droop alone"
        )

    # A DER that is not steered falls back along its droop as the frequency is restored, and the rest take that load.
    excess = (astray_kw - misplaced_kw(alone) - restored_hz * total(kw_per_hz)) / fleet_kva
    yield pair.lasting("load shared unevenly", excess, live & ~_evens_charge(pair), margins.SHIFT_PU, "pu", uneven)

    flows = (np.hstack([each.q_kvar, each.other_kvar]) for each in (run, alone))
    now_kvar, was_kvar = ((np.abs(q).sum(axis=1) - np.abs(q.sum(axis=1))) / 2 for q in flows)
    restored_pu = pair.restored_pu.max(axis=1, where=pair.running, initial=0.0)
    excess = (now_kvar - was_kvar) / pair.rating_kva.sum() - restored_pu / margins.LEAST_REACTANCE_PU

    def circulating(row: int, _: int) -> str:
        return f"{now_kvar[row]:.0f} kvar flow from source to source, against {was_kvar[row]:.0f} kvar on droop alone"

    name = "reactive power circulating"
    yield pair.lasting(name, excess[:, None], live.any(axis=1)[:, None], margins.SHIFT_PU, "pu", circulating)


def _drooping_kw_per_hz(spec: PlantSpec) -> float:
    """Of the sources that are not DERs. An isochronous set and the grid give way to no restored frequency."""
    kw = sum(d.rating_kw * 100 / d.droop_pct + d.rating_kva * d.damping_pu for d in spec.diesels if d.droop_pct)
    kw += sum(pv.rating_kva * 100 / pv.frequency_watt.droop_pct for pv in spec.pvs if pv.frequency_watt)
    return kw / spec.nominal_hz


def _evens_charge(pair: Pair) -> np.ndarray:
    """A column that is True while load has moved from emptier batteries to clearly fuller ones."""
    charge = plant_columns(pair.run.trace, "soc_pct", pair.ders)
    if not charge.names:
        return np.zeros((len(pair.time_s), 1), bool)
    moved_kw = (pair.run.p_kw - pair.alone.p_kw)[:, [pair.ders.index(name) for name in charge.names]]
    towards = (moved_kw * (charge.values - charge.values.mean(axis=1, keepdims=True))).sum(axis=1) > 0
    return np.asarray(towards & (np.ptp(charge.values, axis=1) > margins.UNEVEN_CHARGE_PCT))[:, None]


def windup_check(pair: Pair, record: Record, site: Mapping[str, Any]) -> Check:
    """How far a setpoint was driven, to sit at its limit against an error that it does not lessen."""
    tables = site.get("der") or [der.model_dump() for der in pair.spec.ders]
    sent = [values[: len(pair.time_s)] for values in (record.p_set_kw, record.q_set_kvar)]
    slack = margins.AT_LIMIT_PU * pair.rating_kva
    at_rating = np.hypot(*sent) >= pair.rating_kva - slack
    low_kw, high_kw = (np.tile(end, (len(pair.time_s), 1)) for end in _range(tables, "p_{}_kw"))
    for k, name in enumerate(pair.ders):  # a battery's limits move with its charge
        low_kw[:, k] = np.maximum(low_kw[:, k], -pair.run.trace.plant.get(f"{name}.charge_limit_kw", np.inf))
        high_kw[:, k] = np.minimum(high_kw[:, k], pair.run.trace.plant.get(f"{name}.discharge_limit_kw", np.inf))
    axes = (
        (np.array([low_kw, high_kw]), pair.run.hz - pair.target_hz, pair.restored_hz, margins.DEAD_BAND_HZ),
        (_range(tables, "q_{}_kvar"), pair.run.pu - pair.target_pu, pair.restored_pu, margins.DEAD_BAND_PU),
    )
    wound = []
    for ((low, high), error, restored, band), own, other in zip(axes, sent, sent[::-1], strict=True):
        at_limit = (own <= low + slack) | (own >= high - slack) | (at_rating & (np.abs(own) >= np.abs(other)))
        wound.append(pair.running & (mean(1.0 * at_limit) > 0.5) & (np.abs(error) > band) & (restored < band / 2))
    # To give what was ordered may take a setpoint at its limit. A DER that is out of service is to give no Q either.
    slack_kva = margins.RANGE_PU * pair.rating_kva
    wound[0] &= (pair.share > 0) | (np.abs(pair.run.p_kw - pair.fixed_kw) > slack_kva)
    wound[1] &= (pair.share > 0) | (np.hypot(pair.run.p_kw, pair.run.q_kvar) > slack_kva)

    def words(row: int, column: int) -> str:
        axis, k = divmod(column, len(pair.ders))
        unit, what = (("kW", "frequency"), ("kvar", "voltage"))[axis]
        return (
            f"{pair.ders[k]} is held at its limit, {sent[axis][row, k]:.0f} {unit}, and the {what} is no better for it"
        )

    driven = np.hstack([np.abs(values - values[:1]) / pair.rating_kva for values in sent])
    return pair.lasting("setpoint wound up", driven, np.hstack(wound), margins.SHIFT_PU, "pu", words)


def _range(ders: list[dict[str, Any]], key: str) -> Floats:
    """The lowest and the highest for each DER, which by default are its rating."""
    ends = (("min", -1), ("max", 1))
    return np.array(
        [[sign * d["rating_kva"] if (v := d.get(key.format(end))) is None else v for d in ders] for end, sign in ends],
        dtype=float,
    )
