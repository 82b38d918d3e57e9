"""What has been learned, in an engineer's words."""

from collections.abc import Sequence

from edge.laws.model import GAINS, Model, doubt, responses
from edge.laws.settings import AXES

NOTABLE = 0.2  # a factor is mentioned when it is further than this from 1
SLOW_RAMP_S = 0.7
SURE = 0.2  # the most doubt with which a setting is called wrong; noise alone makes a droop look too flat


def explain(model: Model, names: Sequence[str]) -> list[str]:
    lines, sure = [], doubt(model.evidence, model.misfit) < SURE
    unknown = [f"{name} {axis}" for name in names for axis in AXES]
    for each in responses(model):
        lag_s, droop, name = each.lag_s + each.droop_lag_s, each.gain + each.excess, f"{names[each.der]} {each.axis}"
        parts = [f"{name}: follows in {lag_s:.2f} s after {each.delay_s:.2f} s"]
        if sure[AXES.index(each.axis), each.der] and each.gain > GAINS[0] + 0.05:
            if each.ramp_s > SLOW_RAMP_S:
                parts.append(f"it ramps at {100 / each.ramp_s:.0f} % a second")
            if abs(droop - 1) > NOTABLE:
                parts.append(f"its droop is {droop:.1f} times the site file's")
            if droop > 0 and abs(each.gain / droop - 1) > NOTABLE:
                parts.append(f"a setpoint is worth {each.gain / droop:.1f} of its value")
        lines.append("; ".join(parts))
        unknown.remove(name)
    return lines + [f"not yet known: {', '.join(unknown)}"] * bool(unknown)
