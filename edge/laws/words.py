"""What has been learned, in an engineer's words."""

from collections.abc import Sequence

from edge.laws.model import Model, responses

NOTABLE = 0.2  # a factor is mentioned when it is further than this from 1
SLOW_RAMP_S = 0.7


def explain(model: Model, names: Sequence[str]) -> list[str]:
    lines = []
    for each in responses(model):
        lag_s, droop = each.lag_s + each.droop_lag_s, each.gain + each.excess
        parts = [f"{names[each.der]} {each.axis}: follows in {lag_s:.2f} s after {each.delay_s:.2f} s"]
        if each.ramp_s > SLOW_RAMP_S:
            parts.append(f"it ramps at {100 / each.ramp_s:.0f} % a second")
        if abs(droop - 1) > NOTABLE:
            parts.append(f"its droop is {droop:.1f} times the site file's")
        if droop > 0 and abs(each.gain / droop - 1) > NOTABLE:
            parts.append(f"a setpoint is worth {each.gain / droop:.1f} of its value")
        lines.append("; ".join(parts))
    return lines
