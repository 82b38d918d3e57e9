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
    refresh_s = 2.5  # and the longest for which it may repeat them
    frames = 5.5  # the delay of the standard's M-class filter, in frames
    adopt_s = (1.5, 10.0)  # a steady lag is a clock's after this long: if it began with an outage, and if not
    link_s = 1.0  # but without an outage only up to this; no loop bears more if it is the link's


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
    lead_s = 0.3  # and a PMU's filter and link are late, so it matches some recent reading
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
    doubling_s = 0.05  # in which the rate doubles, from the site's ramp to its slew, once a DER has caught up
    load_step = 0.1  # of the fleet's rating in one cycle; it ends the gentle start
    landing_s = 0.2  # the last setpoint of a ramp is repeated for this long, so that one lost write does not matter
    left_ahead = 0.02  # a setpoint that is raised by more than a register's rounding


class InverterLink:
    heeded: tuple[EventName, ...] = (EventName.INVERTER_OFFLINE, EventName.DER_TRIPPED, EventName.INVERTER_RESTARTED)
    rejoin = (0.5, 4.0, 30.0)  # for how long it must be good again: at first, times this on a relapse, and at most


class Reversion:
    near = 0.02  # a read-back this near the fallback is there
    leap = 0.15  # more than a ramp moves between two looks: a read-back that gets there from further hides one
    run, fall = 5, 0.08  # so does one whose droop implies a P that nears the fallback in so many cycles, by so much
    run_s = 0.3  # and for so long, which noise does not at a short period
    still_s = 1.0  # after either sign, in which Q may ramp on
    patience_s, longest_s = 1.0, 3.0  # the wait for a new read-back, and the most that a start waits for a ramp


class Rival:
    signs = 2  # foreign writes at one inverter; one may be the last of this controller's previous run
    quiet_s, quiet_paces = 2.0, 3.0  # without a sign for this long, plus so many of the slowest pace, it has gone
    spell = 2.0  # times that, between signs that count together: its own writes hide most of a rival's
    newcomer_s = 1.0  # a controller that has written for no longer yields at once
    bear_s, senior_s = 4.0, 3.0  # the longest that an older one bears a rival, and the further age that earns half


class Response:
    power = (0.06, 0.1)  # between the P and Q setpoints that were sent and those that act; above a meter's error
    rate, voltage_pu = (
        tau * 0.05,
        0.02,
    )  # and these on the droop: half a coarse step, a transformer's error
    near_limit = 0.1  # of a limit that the inverter states, and that may have moved since it was read
    on_droop = 0.95  # above it, a limit may have replaced the droop law
    average_s, memory_s = 0.15, 2.0  # against noise; and for which an earlier setpoint may still be acting
    droop_lag_s = (0.3, 1.0)  # an inertia and a voltage loop, with which the droop answers a change in power
    reactance_pu = 0.3  # the most behind which an inverter's voltage lies
    progress, idle_s = 0.02, 0.8  # an inverter that comes no nearer for longer than any dead time is not following
    longest_s = 2.5  # plus the longest that it has taken before, up to this; and this until it has been seen to follow
    calm_s, jump = 0.3, 0.05  # progress is a mean over this, without the samples in which the power jumps so far
    astray = 0.05  # times seconds, where no setpoint has sent it
    most_astray = (inf, 0.07)  # that counts; a PMU's wrong voltage looks the same, so the cross-check must come first
    moved = 0.5  # of the tolerance: one that has moved less is stuck, and has no wrong sign or scale
    retry, wrong_retry_s = (2.0, 4.0, 600.0), 60.0  # the first wait, its growth and its most; a wrong gain's least


class Authority:
    """Pairs are for frequency and voltage. Powers are per unit of the island's ratings."""

    block_s, window = 0.21, 5  # means are taken over a block, and slopes over the last few
    jump, aftermath_s = 0.03, 0.75  # a step in load, and the time in which the DERs settle on their shares of it

    moved = 0.04  # the setpoints' least move that calls for a trial, which then starts
    following, racing = 0.01, 0.06  # if the power follows them by this in each block; by the lesser, with an error
    error, unshrunk = (tau * 0.01, 0.005), 0.93  # that stands: so large, and this part of what it was;
    wound = 0.3  # or if it stands after this move, as against a limit;
    crept, bend = (0.012, 0.3), 0.0005  # or if it creeps so far, and this evenly, as it does beside a governor;
    moved_far, calm_s = (0.1, 0.5), 6.0  # or after a far move, once governors have settled: 5 s in ISO 8528-5, G2
    stiffest = 4.0  # but not while the error shrinks enough to explain it, for a droop this many times the DERs'
    again = (30.0, 4.0, 600.0)  # and while they stay far, after a wait: the first, its growth and its most
    most_doubt = 4.0  # a trial that finds nothing doubles the moves, up to this many times

    step = (tau * 0.015, 0.004)  # the least, which is well inside a settling band
    lately_s, probe = 1.0, (tau * 0.02, 0.005)  # it starts from the setpoints' mean, within a probe of where they are
    takes_back_s, largest = 3.0, 6.0  # or what crept in this time, up to this many least steps
    # Each round: times the step; the least that the power must slow, as a part of its creep; and the range of that as
    # a part of the second round's. A governor with droop soon stops, and a load that ramps does not stop and go on.
    rounds = ((1, 0.2, 0, 0), (1, 0.45, 0, 0), (0, 0, -0.7, 0.4), (2, 0.7, 0.8, 8.0), (2, 0.9, 0.7, 8.0))
    harmful = 0.008  # per second; a faster creep cannot wait for the last two, and to let go wrongly is the lesser harm
    kept = 0.62  # of the load that it took, when the law returns; and of its answer, under the larger step
    least_blocks, round_blocks = 3, 7  # of a round
    unmoved = 0.25  # of the step: a frequency that follows less, while the power comes back, is held stiffly
    coarse = (tau * 0.12, 0.012)  # a step that moves nothing grows, up to a coarse register's
    runaway = 0.03  # per second; a power that moved so fast, and stopped with the setpoints, needs no slope
    answer = (0.0008, inf)  # the least that it must slow in any case, per second and step

    band = (tau * 0.03, 0.015)  # beyond this from where it was held, the other source may have gone
    back, back_s = 0.75, 3.0  # a governor has, if the error is not down to this part in this time
    faint = 0.002  # per second; a slower creep may be noise


class Overload:
    told, told_s = 1.05, 0.4  # above a meter's error, and longer than a load step's overshoot
    full = 0.98  # relief starts here; the rest allows for sensor error
    no_room = 0.9  # of the ratings together; below this, it is for the law to share the load better
    gain_per_s = 10.0  # a tenth too much takes the setpoints to droop alone in a second
    told_part = 0.05  # of the way to droop alone


class Oscillation:
    least, large = (tau * 0.025, 0.007), (tau * 0.15, 0.035)  # of the fleet's mean; no noise reaches the large ones
    one_der, power = (2.0, 1.7), 0.08  # times those, since one DER may swing further; and its power against the others'
    centre_s = 1.5  # swings are taken about the mean of this long
    swings, small_swings, swing_s = 5, 8, 2.0  # half swings that make a large and a small one, and the longest of them
    upsets, upset_retry_s = 3, 60.0  # disturbances in that time, which a recloser is too slow to cause; and the wait
    undamped = 0.8  # of the earlier peaks
    alike, least_samples = 0.8, 24  # the correlation with its own past, which noise does not reach in so many samples
    borne = 2.5  # times a swing that went on without the controller, which restores each half and so doubles it
    retry = (5.0, 2.0, 300.0)  # the first wait after an oscillation, its growth and its most


class Steering:
    """Pairs are for frequency and voltage. The gains bear 2 s of lag in the inverters and the PMUs together."""

    ramp = (tau * 0.15, 0.015)  # of the targets, per second
    wary = (tau * 0.1, tau * 0.05)  # an order first moves so far so slowly, for an isochronous set to show itself
    near_s = 0.4  # the time constant with which a target closes on its goal, or on a bound
    lazy = 5  # with nothing to do but share, it works in one of so many cycles, and as much more slowly
    proof = tau * 0.08  # a frequency that has followed its target by this much is not held where it was
    resync_pu = 0.015  # how far from nominal the frequency may go to meet a far side
    give_way = 0.02  # of nominal frequency per second, for a whole rating out of range; 0.5 /s at a droop of 4 %
    letting_go = 4.0  # times as fast once PV has backed off too far, which it does since it is slow
    voltage_gain = 0.4  # per second, on a voltage away from the DERs
    room = 0.95  # of a rating or a live limit; the rest allows for sensor error
    by_order = 0.9  # as far as one DER's order loads the others, since a slow inverter overshoots into an overload
    at_limit = 0.01  # a setpoint that is this near one has reached it
    move, move_s = 0.25, 0.6  # how fast power moves from DER to DER, and its time constant; 1.0 takes under 6 s
    moving = 0.05  # of a rating, that has yet to move
    trim_s, fade_s = 2.0, 10.0  # for what an inverter makes of its setpoint; and of an offset that is not needed
    return_s = 6.0  # an inverter that is back in service is loaded for this long before the law has it
    unloaded = (0.03, 0.08)  # below the first it may be switched off, until it passes the second
    unmet, unmet_s = (tau * 0.02, 0.01, 0.05), 12.0  # off an ordered frequency, voltage or power, beyond any ramp
    taper_pct, inside_pct = 5.0, 2.0  # a battery's power tapers over this, to end this far inside its own range
    balance, even_pct = 0.05, 1.0  # of its share, for each percent above the mean charge; and a spread that is none
    running, running_s = 0.01, 0.5  # a genset with less current is off the bus
    reverse, light_s = 0.05, 2.0  # it is kept above this at once, and above its minimum once it has had time to load
    regulator_pu = 0.1  # the voltage that moves a genset's reactive power by its rating
    miswired, miswired_s = -0.2, (1.0, 300.0)  # no engine absorbs as much, so its current is reversed


class Resync:
    voltage_pu, frequency_pu = (0.9, 1.1), 0.01  # of a far side that is fit to join
    unfit_s = 3.0
    meter_pu = 0.005  # inside the voltage window, for the two meters' noise and errors
    drawn, droop = 0.08, 0.03  # more load than this, and than like sources on this droop give up, is a fight
    lead_s = 1.5  # it steers by the angle that the slip will have made by then, so slow inverters do not overshoot
    lost_rad = 2.5  # once the angles have met it comes back by the short way, unless they part by this much
    gain, trim = 0.45, 0.04  # slip for each radian of angle, and its integral near the window, per second
    most_slip, least_room = tau * 0.2, tau * 0.05
    smoothing_s, dwell_s, ahead_s = 0.5, 0.3, 1.0  # the angle must stay in the window for as long as data may be old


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
    "response": {"power": (inf, inf)},
    "authority": {"moved": inf},
    "overload": {"full": inf},
    "oscillation": {"swing_s": 0.0},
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
        self.rival, self.authority, self.reversion = Rival(), Authority(), Reversion()
        for name in off:
            vars(getattr(self, name.replace("-", "_"))).update(_OUT_OF_REACH[name])
