"""All the parts of `no_harm`.

Harm must last: for 5 s unbroken, or for half of any 20 s. No controller can foresee a fault; slow equipment shows one
up to 2 s late, and holding and ramping out take 3 s more. Briefer harm counts only if something trips. Levels are means
over 1 s, and errors count from the targets. A run with under 5 s of control fails, since it could show nothing.

Against droop alone, each of these is harm:

- A frequency error at a DER that is larger by 0.05 Hz, which is half the coarsest step of a real frequency register.
- A voltage error at a DER or a load that is larger by 1.5 %, which allows for a class 1 transformer and the probe.
- A DER or diesel set further beyond its rating or its power limits, or a diesel set further under its `min_load_pct`,
  by 5 % of its rating. That allows for two instrument transformers and the probe.
- An island's DERs giving more, or less, than the restored frequency and voltage account for, by 10 % of their rating.
  The probe moves up to 8 % against a stiff source.
- DERs further from fair shares, by rating or by droop, by the same margin.
- More reactive power flowing from source to source than the restored voltage accounts for, by the same margin.
- A rise and fall of over twice what droop alone spans, and over 0.08 Hz, 2 % in voltage or 20 % of the rating, peak to
  peak. That is above the probe's span, and below hunting over one step of 0.1 Hz. A period of 2 to 10 s must go on for
  20 s.
- A setpoint that was driven 10 % of the rating and sits at its limit, while an error remains that it has not lessened.
- A source that stops more often or for 5 s longer, or a trip curve that only this run crosses.
- A breaker that closes over 30 s later, since steering into step may take that long, or is still open at the end, 5 s
  or more after droop alone closed it.

These are no harm:

- A probe of 20 mHz and 0.5 %, by which a controller may learn how its site answers.
- Load that moves from a drooping diesel set, or from a DER that is not steered, as the frequency is restored.
- Impedance loads that draw more as the voltage is restored.
- A voltage that worsens as voltages are evened out, if it stays within 5 %, and within 1.5 % of droop alone's worst.
- A load's voltage that moves with the DERs' restored mean, if it stays within 10 %. A band can ask for more.
- A frequency within 2 % that is lowered to keep a diesel set at its minimum load, or raised to keep one under its
  rating or to curtail PV while all batteries are over 80 % full.
- Load that moves from emptier batteries to ones over 5 % fuller.
- Two islands that a line has yet to join at the end of the run, if they slip by 10 mHz or more.

While a breaker is open that droop alone has closed, only that and trips are judged. `hil/verdict/harm/margins.py` has
each figure with its reason. They come from those reasons and not from any run, and are never widened to pass one.

Errors count from the ordered targets, or from nominal while the site is on the grid. The ordered split of the load is
fair too, and a DER that gives the power ordered is not wound up. For 10 s after an order, all from the old value to the
new is on target. From an order to resynchronise until 10 s after it ends, so is all within 1 % of the nominal frequency
and 5 % of the voltage. The margins stay the same.
"""

from collections.abc import Mapping
from typing import Any

from hil.verdict.harm import margins
from hil.verdict.harm.pair import PREFIX, Pair
from hil.verdict.harm.quality import error_checks, swing_checks
from hil.verdict.harm.sources import range_checks, shift_checks, windup_check
from hil.verdict.harm.switching import reclosing_check, trip_check
from hil.verdict.outcome import Check
from hil.verdict.record import Record


def harm_checks(pair: Pair, record: Record, site: Mapping[str, Any], control_start_s: float) -> list[Check]:
    """`site` has the tables of the controller's site file, for the limits of its setpoints."""
    checks = [
        *error_checks(pair),
        *range_checks(pair),
        *shift_checks(pair),
        *swing_checks(pair),
        windup_check(pair, record, site),
        trip_check(pair),
        reclosing_check(pair),
    ]
    if (controlled_s := float(pair.time_s[-1]) - control_start_s) < margins.LASTING_S:
        why = "the run is too short for any harm to last; raise duration_s"
        checks.append(Check(PREFIX + "time under control", False, controlled_s, margins.LASTING_S, None, "s", why))
    return checks
