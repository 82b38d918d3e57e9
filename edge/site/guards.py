"""The table of monitors. Each row raises its event once a statistic has been above its limit for long enough.

A limit of zero is for a statistic that is true or false. Powers are per unit of the DER's rating, and frequencies are
in Hz. A row that backs off takes longer to clear each time that it is soon raised again, so that retries cannot
become a swing.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

from edge.site.events import EventName as Name

TRANSIENT_S = 0.2  # longer than the electrical transient of a step in load
CLEAR_S = 0.5  # long enough that a flickering fault counts as one
SETTLE_S = 2.0  # in which slow inverters and governors have mostly answered
RETRY_S = 3.0  # an inverter's own timer and ramp have taken it back to droop by then
LASTING_S = 12.0  # longer than any ramp of an order
NOTICE_S = 60.0  # long enough for an operator to read why something failed
LONGEST_WAIT_S = 600.0  # the most that a wait grows to


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    guard: str  # `safety.disabled_guards` switches the row off by this name
    event: Name | None  # None for a row that only feeds a decision
    limit: float = 0.0
    detail: str = "{}"
    raise_s: float = 0.0
    clear_s: float = 0.0
    backs_off: bool = False


# One instrument's samples.
MISSING = Rule("stale", Name.PMU_MISSING, 1)  # its age, over `stale_s`
BAD_STATUS = Rule("stat", Name.PMU_INVALID, 0, "STAT marks its data as bad")
NO_VALUE = Rule("", Name.PMU_INVALID, 0, "its voltage or frequency is absent")
FROZEN = Rule("frozen", Name.PMU_FROZEN, 1, "its values do not change in the last bit")  # one repeat may be chance
VOLTAGE_RANGE = Rule("range", Name.PMU_RANGE, 0.4, "it reads {:.3g} pu")  # pu from nominal; no DER runs there for long
FREQUENCY_RANGE = Rule("range", Name.PMU_RANGE, 0.12, "it reads {:.5g} Hz")  # pu; wider than any trip setting
POWER_RANGE = Rule("range", Name.POWER_MISMATCH, 3, "its current is absent or out of range")  # twice a current limit
UNSYNCHRONISED = Rule("time-sync", Name.TIME_SYNC_LOST, 0, "carrying on with magnitude and frequency")
# In radians that its frequency does not account for; well above a PMU's noise.
ANGLE_JUMP = Rule("time-sync", Name.PMU_SPIKE, 0.12, "its angle jumped by {:.0f}°")
DRIFT = Rule("time-sync", None, 0.05, clear_s=CLEAR_S)  # between its angles and its frequency; above the field's noise

# A DER's instrument against its own past, the others and its inverter.
LONE_JUMP = Rule("spike", Name.PMU_SPIKE, 1, "it jumped while no other PMU moved")
NOISY = Rule("spike", Name.PMU_SPIKE, 0.045, "it is too noisy", 0, CLEAR_S)  # pu a sample; five times a poor PMU's
# In pu from the island's median; a feeder's own drop is less.
STRAY = Rule("peers", Name.PMU_DISAGREES, 0.08, "its voltage is far from the other DERs'", TRANSIENT_S, CLEAR_S)
# How far the others' frequency has moved while a meter's values have not; above a meter's error and step.
STILL = Rule("frozen", Name.PMU_FROZEN, 0.04, "its values do not change, although the other DERs' do", TRANSIENT_S)
# These three are in tolerances of the comparison.
DISAGREES = Rule("cross-check", Name.PMU_DISAGREES, 1, "its {} is not its inverter's", TRANSIENT_S / 2, CLEAR_S, True)
MISMATCH = Rule(
    "cross-check", Name.POWER_MISMATCH, 1, "its power is not its inverter's", TRANSIENT_S / 2, CLEAR_S, True
)
REVERSED = Rule("cross-check", Name.POWER_MISMATCH, 2, "its current looks reversed", 0, CLEAR_S)
ADRIFT = Rule("islands", Name.ISLANDS_SPLIT, 1, "its inverter's frequency has left its island's", 0, RETRY_S, True)

# The site as a whole.
STALE = Rule("stale", Name.DATA_STALE, 0, "fewer than half of the DERs have a usable measurement")
DISTURBANCE = Rule(
    "disturbance", Name.DISTURBANCE, 0, "fault current, or a voltage far from nominal", 0, TRANSIENT_S, True
)
GRID_TIED = Rule("permissive", Name.GRID_TIED, 0, "the permissive is off")
NO_PERMISSIVE = Rule("permissive", Name.PERMISSIVE_UNKNOWN, 0, "the permissive cannot be read")
LATE = Rule("late-cycle", Name.CYCLE_LATE, 0, "a cycle began {:.0f} ms late")
STALLED = replace(LATE, event=Name.CYCLE_STALLED)
OSCILLATION = Rule("oscillation", Name.OSCILLATION, 0, "control is tried again after {wait:g} s", 0, 2 * RETRY_S, True)

# One inverter.
OFFLINE = Rule("inverter-link", Name.INVERTER_OFFLINE)
TRIPPED = Rule("inverter-link", Name.DER_TRIPPED, 0, "it says that it is not running")
RESTARTED = Rule("inverter-link", Name.INVERTER_RESTARTED, 0, "it is set up again")
LOST = Rule("", None, clear_s=CLEAR_S, backs_off=True)
_RELEASED = "{}; it is released, and tried again after {wait:g} s"
STUCK = Rule("response", Name.INVERTER_NOT_ACTING, 0, _RELEASED, CLEAR_S, RETRY_S, True)
ASTRAY = Rule("response", Name.INVERTER_NOT_ACTING, 0, _RELEASED, TRANSIENT_S, NOTICE_S, True)
# Above a meter's error, and for longer than a load step's overshoot.
OVERLOADED = Rule("overload", Name.OVERLOAD, 1.05, "it is above its rating", 2 * TRANSIENT_S)
# One read may fail by chance, and they come about once a second.
NO_LIMITS = Rule("", Name.LIMITS_MISSING, 0, "{}; what was last known stands", SETTLE_S)
# Of its rating; above the noise of a setpoint, and for longer than a law's lead.
LIMITED = Rule("", Name.DER_LIMITED, 0.02, "{}", CLEAR_S, SETTLE_S)

# Gensets and orders.
MISWIRED = Rule("", None, 0.2, "", CLEAR_S, LONGEST_WAIT_S)  # of its rating; no engine absorbs as much
LIGHT_LOAD = Rule("", None, 0, "", SETTLE_S, SETTLE_S)  # a set that has just closed gets time to load itself
# Of its rating, that it lacks after a fall in frequency; above a meter's noise.
UNMOVED = Rule("", Name.GENSET_LIMIT, 0.01, "its load does not follow the frequency", SETTLE_S, LASTING_S, True)
UNMET = Rule("", Name.ORDER_UNMET, 0, "{}", LASTING_S)
UNLOADED = Rule("", Name.DER_UNLOADED, 0, "it may be switched off", SETTLE_S)  # its power may only be passing zero
UNSOUND = Rule("", None, 0, "", CLEAR_S)  # the tie's far side; a few lost frames do not begin its time anew
UNFIT = Rule("", None, 0, "", RETRY_S)  # to resynchronise
IN_WINDOW = Rule("", Name.IN_SYNC, 0, "", TRANSIENT_S)

_NAMES = {rule.guard for rule in tuple(globals().values()) if isinstance(rule, Rule)} - {""}
Guard = StrEnum("Guard", {name: name for name in sorted(_NAMES | {"authority", "limits", "rate-limit", "rival"})})  # type: ignore[misc]
