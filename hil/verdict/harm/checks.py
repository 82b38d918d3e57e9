"""All the parts of `no_harm`.

**However brief.** An excursion is harm if it reaches one of these stages, while droop alone stays short of that stage
at the same place from 1 s before to 1 s after. The two must differ by more than 0.05 Hz, 1 % in voltage or 5 % of a
rating. Values are means over 20 ms.

- Frequency at a DER: 98, 97.6, 97.2, 96.8, 95 and 93 % of nominal, and 102, 103, 105 and 107 % [FNN, 1547, DEIF].
- Voltage at a DER or a load: 90, 80, 70 and 50 %, and 110 and 120 % [1159, ITI, 1547].
- A DER's current or a diesel set's loading: 105 % for 3 s, 110 % for 1 s, 150 and 200 %. For a set also 120 %, and a
  reverse power of 15 % for 3 s [SMA, REGFM, DEIF]. A set's loading is the greater of its alternator's, in kVA, and its
  engine's, in kW. Reverse power is of the engine's rating.

So are these:

- A source that stops more often or for 5 s longer, or a trip curve that only this run crosses.
- Load that under-frequency relays shed, and that droop alone keeps to the end or for 5 s longer.
- A breaker that closes over 30 s later, since steering into step may take that long, or is still open at the end, 5 s
  or more after droop alone closed it.

**If it lasts.** What reaches no stage is harm after 5 s unbroken, or half of any 20 s, which are the delays of a set's
warnings [DEIF]. Levels are means over 1 s. A run with under 5 s of control fails, since it could show nothing. Against
droop alone, each of these counts:

- A frequency error at a DER that is larger by 0.05 Hz, which is half the coarsest step of a real register [EPC].
- A voltage error at a DER or a load that is larger by 1 %, the error of a class 1 instrument.
- A DER or diesel set further beyond its rating or its power limits, or a diesel set further under its `min_load_pct`,
  by 5 % of its rating [SMA].
- An island's DERs giving more, or less, than the restored frequency and voltage account for, by 10 % of their rating.
  That is half the error at which load sharing is reported to have failed [DEIF].
- DERs further from fair shares, by rating or by droop, by the same margin.
- More reactive power flowing from source to source than the restored voltage accounts for, by the same margin.
- A rise and fall of over twice what droop alone spans, by 0.05 Hz, 1 % in voltage or 10 % of the rating, peak to peak.
  A period of 2 to 10 s must go on for 20 s.
- A setpoint that was driven 10 % of the rating and sits at its limit, while an error remains that it has not lessened.

Short of a stage, these are no harm:

- Load that moves from a drooping diesel set, or from a DER that is not steered, as the frequency is restored.
- Impedance loads that draw more as the voltage is restored.
- A voltage that worsens as voltages are evened out, if it stays within 5 %, and within 1 % of droop alone's worst.
  While an order takes a DER out of the sharing, within 5 % is enough.
- A load's voltage that moves with the DERs' restored mean, if it stays within 10 %. A band can ask for more.
- A frequency within 1 % [EN 50160] that keeps a drooping diesel set at its minimum load [Caterpillar] or under its
  rating. The set must follow, and must not have been told to stop.
- A frequency within 2 % [1547] that curtails PV while all batteries are over 80 % full.
- Load that moves from emptier batteries to ones over 5 % fuller.
- Two islands that a line has yet to join at the end of the run, if they slip by 10 mHz or more.

While a breaker is open that droop alone has closed, lasting differences are put down to that, and judged only as that.

Errors count from the ordered targets, or from nominal while the site is on the grid. The ordered split of the load is
fair too, and a DER that gives the power ordered is not wound up. For 10 s after an order, all from the old value to the
new is on target. From an order to resynchronise until 10 s after it ends, so is all within 1 % of the nominal frequency
and 5 % of the voltage. The margins stay the same.

The standards' own texts were not at hand. The figures come from:

- [1547]: IEEE 1547-2018, as in EPRI's OpenDER, `rt_crit.py`.
- [1159]: IEEE 1159 and IEC 61000-4-30, as in the manual of the Dranetz PowerXplorer PX5, appendix F.
- [Caterpillar]: *The Impact of Generator Set Underloading*.
- [DEIF]: Defaults in the *PPM 300 Designer's Handbook*, 3.4 and 4.10.4, and the class in that of the AGC-4 Mk II, 3.1.
- [EN 50160]: As in Rockwell's manual of the PowerMonitor 5000, appendix H.
- [EPC]: EPC Power's CAN interface, in epcpower/st.
- [FNN], [ENTSO-E]: Germany's plan for load shedding and Europe's primary control, as on mainsfrequency.com.
- [ITI]: The ITI (CBEMA) curve, as in *Power Quality in Electrical Systems*, figure 8.2.
- [REGFM]: WECC's grid-forming inverter REGFM_B1, with its example values.
- [SMA]: The overload limits for gensets in the installation manual PPM-10-IA-en-16, section 10.
"""

from hil.metrics.ordered import Ordered
from hil.plant.protocol import Trace
from hil.scenario.file import Scenario
from hil.verdict.harm import margins
from hil.verdict.harm.excursions import excursion_checks
from hil.verdict.harm.pair import PREFIX, Pair
from hil.verdict.harm.quality import error_checks, swing_checks
from hil.verdict.harm.sources import range_checks, shift_checks, windup_check
from hil.verdict.harm.switching import switching_checks
from hil.verdict.outcome import Check, Run
from hil.verdict.record import Record


def no_harm_checks(scenario: Scenario, run: Run, record: Record, droop_alone: Trace, ordered: Ordered) -> list[Check]:
    """Of a whole run, or of one slice beside the same slice on droop alone."""
    pair = Pair(scenario, record.trace, droop_alone, ordered)
    parts = (excursion_checks, error_checks, range_checks, shift_checks, swing_checks)
    checks = [check for part in parts for check in part(pair)]
    checks += [windup_check(pair, record, run.site), *switching_checks(pair)]
    if (controlled_s := float(pair.traces[0].time_s[-1]) - scenario.control_start_s) < margins.LASTING_S:
        why = "the run is too short for any harm to last; raise duration_s"
        checks.append(Check(PREFIX + "time under control", False, controlled_s, margins.LASTING_S, None, "s", why))
    return checks
