"""All the parts of `no_harm`.

Harm must last: for 5 s unbroken, or for half of any 20 s. No controller can foresee a fault; slow equipment shows one
up to 2 s late, and holding and ramping out take 3 s more. Briefer harm counts only if something trips. Levels are means
over 1 s, and errors count from the targets. A run with under 5 s of control fails, since it could show nothing.

- Frequency error. Harm: A larger error at a DER. Margin: 0.05 Hz. Why that margin: Half the coarsest step of a real
  frequency register.
- Voltage error, at a DER and at a load. Harm: A larger error there. Margin: 1.5 %. Why that margin: A class 1 voltage
  transformer, and the probe.
- Source above or below its range. Harm: A DER or diesel set further beyond its rating or its power limits, or a diesel
  set further under its `min_load_pct`. Margin: 5 % of its rating. Why that margin: Two instrument transformers, and the
  probe.
- Load shifted for nothing. Harm: The DERs of an island give more, or less, than the restored frequency and voltage
  account for. Margin: 10 % of their rating. Why that margin: The probe moves up to 8 % against a stiff source.
- Load shared unevenly. Harm: The DERs are further from fair shares, by rating or by droop. Margin: The same. Why that
  margin: The same.
- Reactive power circulating. Harm: More of it flows from source to source than the restored voltage accounts for.
  Margin: The same. Why that margin: The same.
- Frequency, voltage and power swing. Harm: A rise and fall of over twice what droop alone spans. A period of 2 to 10 s
  must go on for 20 s. Margin: 0.08 Hz, 2 % and 20 % of the rating, peak to peak. Why that margin: Above the probe's
  span, and below hunting over one step of 0.1 Hz.
- Setpoint wound up. Harm: It sits at its limit while an error remains that it has not lessened. Margin: Driven 10 % of
  the rating. Why that margin: As for a shift.
- Trips. Harm: A source stops more often or for 5 s longer, or only this run crosses a trip curve. Margin: None.
- Breaker kept from closing. Harm: It closes over 30 s later, or is still open at the end, 5 s or more after droop alone
  closed it. Margin: None. Why that margin: Steering into step may take 30 s.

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
