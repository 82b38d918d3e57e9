"""What happened to the controller itself, and the orders that it was given."""

import numpy as np

from akooc._files.tables import Tables
from edge.site.orders import DEFAULT
from hil.importers.recording.draft import Draft


def process_faults(draft: Draft) -> None:
    signals = draft.signals
    time_s, half_s = signals.time_s, signals.site.control.period_s / 2
    stops = {span.rows.stop: span.start_s for span in signals.spans(signals.cycles["stopping"])}
    for k in np.flatnonzero(signals.resumed[1:]) + 1:
        if signals.cycles["number"][k]:
            draft.fault("controller-stall", None, time_s[k - 1] + half_s, time_s[k])
        elif k in stops:
            draft.fault("controller-restart", None, stops[k] - half_s, time_s[k])
        else:
            draft.fault("controller-kill", None, time_s[k - 1] + half_s, time_s[k])


def orders(draft: Draft) -> list[Tables]:
    """One for each change in those that stand, whether it came from the site or from SCADA."""
    signals, found, standing = draft.signals, [], dict[str, object]()
    can_resync = bool(signals.site.tie and draft.spec.grids)
    for at_s, row in zip(signals.time_s.tolist(), signals.cycles["orders"], strict=True):
        given = {order.key: order.value for order in row.given} if row else {}
        changed = {key: DEFAULT for key in standing if key not in given}
        changed |= {key: value for key, value in given.items() if standing.get(key) != value}
        if not can_resync and changed.pop("resync", DEFAULT) != DEFAULT:
            draft.missed.append(f"The order resync at {at_s:.1f} s: the plant file has no [[grid]].")
        if row and row.origin.startswith("the end of the attempt"):  # on the bench, too, it ends by itself
            changed.pop("resync", None)
        if changed:
            found.append({"at_s": round(max(at_s - 0.001, 0.0), 3), **changed})
        standing = dict(given)
    return found
