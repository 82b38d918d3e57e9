"""What happened to the controller itself, and the orders that it was given."""

import numpy as np

from akooc._files.tables import Tables
from edge.site.orders import DEFAULT
from hil.importers.recording.draft import Draft
from hil.importers.recording.signals import Signals


def process_faults(signals: Signals, draft: Draft) -> None:
    cycles, time_s, period_s = signals.cycles, signals.time_s, signals.site.control.period_s
    stops = {span.rows.stop: span.start_s for span in signals.spans(cycles["stopping"])}
    for k in np.flatnonzero(signals.resumed[1:]) + 1:
        if cycles["number"][k]:
            draft.fault("controller-stall", None, time_s[k - 1] + period_s / 2, time_s[k])
        elif k in stops:
            draft.fault("controller-restart", None, stops[k] - period_s / 2, time_s[k])
        else:
            draft.fault("controller-kill", None, time_s[k - 1] + period_s / 2, time_s[k])


def orders(signals: Signals, draft: Draft) -> list[Tables]:
    """One for each change in those that stand, whether it came from the site or from SCADA."""
    found, standing, last = [], dict[str, object](), None
    can_resync = bool(signals.site.tie and draft.spec.grids)
    for at_s, row in zip(signals.time_s.tolist(), signals.cycles["orders"], strict=True):
        if row == last:
            continue
        given = {order.key: order.value for order in row.given} if row else {}
        changed = {key: DEFAULT for key in standing if key not in given}
        changed |= {key: value for key, value in given.items() if standing.get(key) != value}
        if not can_resync and changed.pop("resync", DEFAULT) != DEFAULT:
            draft.missed.append(f"The order resync at {at_s:.1f} s: the plant file has no [[grid]].")
        if row and row.origin.startswith("the end of the attempt"):  # on the bench, too, it ends by itself
            changed.pop("resync", None)
        if changed:
            found.append({"at_s": round(max(at_s - 0.001, 0.0), 3), **changed})
        standing, last = dict(given), row
    return found
