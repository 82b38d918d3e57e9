"""Every safety threshold, by guard. Powers are per unit of the DER's rating, and rates are in rad/s."""

from collections.abc import Iterable
from enum import StrEnum
from math import inf, tau

from edge.site.events import EventName

Bits = tuple[bool | None, ...]


class Stat:
    valid: Bits = (True,)  # what a frame must say of its own data


class Stale:
    age = 1.0  # times the site's stale_s
    wander = 1e-3  # s/s between the board's clock and a PMU's; crystals are ten times better
    readings_s = 1.0  # an inverter's readings that are older say nothing of the present


class Range:
    voltage_pu = (0.6, 1.4)  # no DER runs outside it for long
    frequency_pu = 0.12  # wider than any trip setting
    power = 3.0  # twice a usual current limit


class Spike:
    stir = (0.025, 0.05, tau * 0.25)  # of voltage, power and rate in one cycle: the least that is not noise
    jump = (0.06, 0.4, tau * 1.0)  # and the least that is suspect
    shared = 0.1  # a real step moves another PMU by at least this part of it
    settled = 3  # samples that agree with each other make a new level
    noisy_pu = 0.045  # mean change of voltage from cycle to cycle
    memory_s = 0.5  # of that mean, and of the last accepted sample


class Frozen:
    alike = 0.0  # a live signal changes in its last bit
    repeats = 2  # one may be chance, in an integer format


class Peers:
    voltage_pu = 0.08  # from the median of the island; a feeder's own drop is less


class CrossCheck:
    voltage_pu, power, rate = 0.03, 0.1, tau * 0.07  # from the inverter's readings; above both meters' errors
    reversed = 0.3  # the two powers' sum is under this part of their difference
    look_back_s = 0.15  # an inverter filters its readings, so they match some recent PMU value and not the newest
    raise_s, clear_s = 0.2, 0.5  # longer than a load step's transient


class TimeSync:
    synchronised: Bits = (True,)  # what a frame must say of its clock
    jump_rad = 0.12  # beyond what the PMU's own frequency accounts for
    jump_power = 0.1  # a real jump in angle moves more; a clock turns voltage and current alike
    drift, drift_s = tau * 0.05, 1.0  # between its angles and its frequency, and the time to average that over


class Permissive:
    allows: Bits = (True,)


class Disturbance:
    voltage_pu = (0.78, 1.2)  # no load step takes a DER outside it
    current = 1.3  # close to a usual current limit
    confirm_s = 0.3  # by then the inverter has been read


class Limits:
    excess = 0.0  # allowed beyond each P, Q and kVA limit


class RateLimit:
    excess = 0.0  # allowed beyond each step
    doubling_s = 0.05  # the least time in which the rate doubles, from the site's ramp to its slew
    load_step = 0.1  # of the fleet's rating in one cycle; it ends the gentle start
    landing_s = 0.2  # the last setpoint of a ramp is repeated for this long, so that one lost write does not matter
    left_ahead = 0.02  # a setpoint that is raised by more than a register's rounding


class InverterLink:
    heeded: tuple[EventName, ...] = (EventName.INVERTER_OFFLINE, EventName.DER_TRIPPED, EventName.INVERTER_RESTARTED)
    rejoin_s = 0.5  # so that a flickering link gives one event


class Rival:
    signs = 2  # foreign writes at one inverter; one may be the last of this controller's previous run
    quiet_s, quiet_paces = 2.0, 3.0  # without a sign for this long, plus so many of the slowest pace, it has gone
    spell = 2.0  # times that, between signs that count together: its own writes hide most of a rival's
    newcomer_s = 1.0  # a controller that has written for no longer yields at once
    bear_s, senior_s = 4.0, 3.0  # the longest that an older one bears a rival, and the further age that earns half


class Response:
    p, q = 0.05, 0.25  # between a DER's power and what its droop law predicts; Q is the harder to predict
    metering_p, metering_pu = 0.05, 0.015  # more, for a meter's error in power and in voltage
    on_droop = 1.2  # above it, a current limit may have replaced the droop law
    average_s, raise_s, clear_s = 0.2, 0.6, 0.5  # together longer than an inverter takes to follow


class Overload:
    told, told_s = 1.05, 0.4  # above a meter's error, and longer than a load step's overshoot
    full = 0.98  # relief starts here; the rest allows for sensor error
    no_room = 0.9  # of the ratings together; below this, it is for the law to share the load better
    gain_per_s = 10.0  # a tenth too much takes the setpoints to droop alone in a second
    told_part = 0.05  # of the way to droop alone


class Oscillation:
    rate, voltage_pu = tau * 0.15, 0.035  # of the fleet's mean, well above the noise
    one_der = (2.0, 1.7)  # times those: one DER may swing further
    swings, swing_s = 5, 1.5  # half swings, and the longest of them
    undamped = 0.8  # of the peak one period earlier
    retry_s = (5.0, 300.0)  # the wait after an oscillation doubles between these


class LateCycle:
    periods = 1.0  # a whole setpoint has then been missed


class Islands:
    opens: Bits = (False,)  # what an open breaker reads
    slips = ((0.3, 0.1), (1.2, 0.15), (4.0, 0.25))  # a window in s, and the least slip in it in rad
    angle_droop_slip = (2.4, 0.04)  # under angle droop an island slips only a little, and ever more slowly
    unshared = 0.1  # between two groups' distances from their setpoints
    power_per_rad = 0.5  # a connection weaker than this counts as none
    apart = tau * 0.02  # the slowest island is held this far from the fastest
    lock_s, locked = 1.2, 0.35  # a slip below this part of that, for this long, is a reclosure
    retry_s = 30.0  # angle droop cannot hold a slip, so its islands are joined on trial instead


# The bench shows that its scenarios notice each guard by putting that guard's thresholds out of reach.
_OUT_OF_REACH: dict[str, dict[str, object]] = {
    "stat": {"valid": (True, False)},
    "stale": {"age": inf},
    "range": {"voltage_pu": (-inf, inf), "frequency_pu": inf, "power": inf},
    "spike": {"jump": (inf, inf, inf), "noisy_pu": inf},
    "frozen": {"alike": -inf},
    "peers": {"voltage_pu": inf},
    "cross-check": {"voltage_pu": inf, "power": inf, "rate": inf},
    "time-sync": {"synchronised": (True, False), "jump_rad": inf, "drift": inf},
    "permissive": {"allows": (True, False, None)},
    "disturbance": {"voltage_pu": (-inf, inf), "current": inf},
    "limits": {"excess": 1e6},
    "rate-limit": {"excess": inf},
    "inverter-link": {"heeded": ()},
    "rival": {"signs": inf},
    "response": {"p": inf, "q": inf},
    "overload": {"full": inf},
    "oscillation": {"rate": inf, "voltage_pu": inf},
    "late-cycle": {"periods": inf},
    "islands": {"opens": (), "slips": ((0.3, inf), (1.2, inf)), "angle_droop_slip": (2.4, inf)},
}
Guard = StrEnum("Guard", {name: name for name in _OUT_OF_REACH})  # type: ignore[misc]


class Guards:
    def __init__(self, off: Iterable[str] = ()) -> None:
        self.stat, self.stale, self.range, self.spike, self.frozen = Stat(), Stale(), Range(), Spike(), Frozen()
        self.peers, self.cross_check, self.time_sync, self.islands = Peers(), CrossCheck(), TimeSync(), Islands()
        self.permissive, self.disturbance, self.late_cycle = Permissive(), Disturbance(), LateCycle()
        self.inverter_link, self.response, self.oscillation = InverterLink(), Response(), Oscillation()
        self.overload, self.limits, self.rate_limit = Overload(), Limits(), RateLimit()
        self.rival = Rival()
        for name in off:
            vars(getattr(self, name.replace("-", "_"))).update(_OUT_OF_REACH[name])
