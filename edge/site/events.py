"""The controller's modes, and the named events that move it between them.

An event clears only after it has been absent for a while, mostly 0.5 s, so a flickering fault gives one log line.
Powers are in percent of the DER's rating.

Where a wait *backs off*, a relapse within 12 s of its end, or within four such waits, doubles it, to at least 6 s and
at most 10 minutes.

A PMU and its inverter are compared over the span that each has lately read, which allows for readings that are
refreshed every 2.5 s and for the delay of an M-class filter. A replaced PMU takes the voltage and frequency of its
`neighbours`, and its power from the inverter or else from the droop law. The law never learns from a replaced value. A
DER in an island with no usable PMU is held for `hold_s`, and then ramps to its fallback setpoints.
"""

from dataclasses import dataclass
from enum import StrEnum


class Mode(StrEnum):
    WAITING = "waiting"
    SHADOW = "shadow"
    CONTROL = "control"
    DEGRADED = "degraded"
    HOLD = "hold"
    FALLBACK = "fallback"


class EventName(StrEnum):
    # No frame younger than `stale_s`. Age counts from the quickest delivery seen, so the board needs no correct clock.
    # A steady lag is taken for the PMU's clock after 2 s, but only if it began with an outage. The PMU is replaced.
    PMU_MISSING = "pmu-missing"
    PMU_INVALID = "pmu-invalid"  # A bad STAT, or NaN. The PMU is replaced.
    PMU_RANGE = "pmu-range"  # Outside 0.6 to 1.4 pu, or 12 % off frequency. The PMU is replaced.
    # A jump of 6 % in voltage, 40 % in power or 1 Hz that no other PMU shares; a jump of 7° in angle; or noise of
    # 4.5 % in voltage. A real load step moves every PMU. The sample is replaced.
    PMU_SPIKE = "pmu-spike"
    PMU_FROZEN = "pmu-frozen"  # Three samples alike to the last bit. The PMU is replaced.
    # For 0.1 s, 3 % or 0.07 Hz from its inverter's readings, with a wait that backs off; without those, 8 % from the
    # other PMUs for 0.2 s; or a frequency field that its angles contradict. The PMU is replaced, or in the last case
    # its angles are used.
    PMU_DISAGREES = "pmu-disagrees"
    # P or Q 10 % from its inverter's for 0.1 s, with a wait that backs off; or at once, a current that is reversed or
    # absent, or a power above 300 %. Power comes from the inverter, and the law goes by the other DERs if it can.
    POWER_MISMATCH = "power-mismatch"
    # STAT says so, or its angles drift 0.05 Hz from its frequency. Magnitude and frequency are used.
    TIME_SYNC_LOST = "time-sync-lost"
    PMU_RECONFIGURED = "pmu-reconfigured"  # A new configuration. Channels are found again by name.
    DATA_STALE = "data-stale"  # Fewer than half of the PMUs usable for `stale_s`.
    # Silence, late replies, refusals or resets; or a nameplate voltage or frequency 10 % from the site file's, or a
    # rating 10 % below it. It is offered setpoints until 1 s after the last that it took. It then leaves the sharing
    # and is sent nothing, so it reverts. It rejoins after 0.5 s of good answers, a wait that backs off.
    INVERTER_OFFLINE = "inverter-offline"
    INVERTER_RESTARTED = "inverter-restarted"  # It has rebooted. It is set up again and rejoins.
    # It does not obey. It is released to its own setpoints, and tried again after 3 s, or 60 s if its sign or scale
    # looks wrong. That wait backs off.
    INVERTER_NOT_ACTING = "inverter-not-acting"
    # The inverter says that it is not running. It leaves the sharing, as if it were offline.
    DER_TRIPPED = "der-tripped"
    # For 2 s, its state of charge or a limit reads "no value", is impossible or is refused; or none has been read for
    # 12 s. What was last known stands. A figure that jumps by over 5 % is believed only at the third such read.
    LIMITS_MISSING = "limits-missing"
    # A limit that it states, or its state of charge, keeps it from its share. The others take the rest if they can.
    # Limits that would hold the DERs together below their fallback setpoints are kept to only as far as those.
    DER_LIMITED = "der-limited"
    NO_INVERTERS = "no-inverters"  # None takes setpoints.
    # Setpoints or sequence numbers that this controller did not write. Nothing is written, not even a ramp.
    ANOTHER_CONTROLLER = "another-controller"
    TRIAL = "trial"  # The target frequency is moved by 30 mHz, to see whether an unlisted source holds it.
    # The site file lacks `all_sources_listed = true`. The controller stays in shadow mode, whatever it is told.
    SOURCES_UNLISTED = "sources-unlisted"
    GRID_TIED = "grid-tied"  # The permissive is off.
    PERMISSIVE_UNKNOWN = "permissive-unknown"  # The permissive cannot be read.
    # Two DERs or more are outside 0.78 to 1.22 pu or above 130 % current, as in a short circuit. One is enough if it
    # is below 0.78 pu and above its rated current. With overcurrent, the setpoints go to the fallback values at the
    # full rate, since raised ones pull a DER out of step. It clears after 0.2 s, a wait that backs off.
    DISTURBANCE = "disturbance"
    # A DER above 105 % of its rating for 0.4 s, or an island with no room. Frequency and voltage give way. No load is
    # shed.
    OVERLOAD = "overload"
    # Five half swings of 0.14 Hz or 3.9 % that do not die away. Or eight, which repeat themselves, of 0.025 Hz, 0.7 %,
    # or 8 % in power between the DERs. Control is tried again after 6 s, a wait that backs off. A small swing that
    # goes on meanwhile is a load's, and is borne from then on.
    OSCILLATION = "oscillation"
    # A `[[genset]]`, which it names, holds the frequency or may be holding it; or a trial has found that something
    # unlisted does. The DERs' total P goes back to that of the fallback setpoints. Q is still steered.
    FREQUENCY_HELD = "frequency-held"
    VOLTAGE_HELD = "voltage-held"  # The same for the voltage, by a listed set only. Q goes back. P is still steered.
    # A breaker has opened, or two groups of DERs slip apart. Each island is restored by itself. It names a DER
    # that has no usable PMU, and whose inverter reads 0.28 Hz from its island. That one goes to its fallback setpoints.
    ISLANDS_SPLIT = "islands-split"
    # The PMU of a genset or a load bus fails one of the PMU checks that need no second source, or a genset seems to
    # absorb 20 %. For a genset on droop, the target frequency stays where it is. A load bus is left out.
    METER_UNUSABLE = "meter-unusable"
    # For 12 s, an ordered power, frequency or voltage, or a load bus's voltage, is out of reach. It gets as near as the
    # ratings allow. For an axis that a listed set holds, it is raised at once, and the order waits.
    ORDER_UNMET = "order-unmet"
    # An inverter that is out of service has come under 3 %, and stays under 6 %. It may be switched off.
    DER_UNLOADED = "der-unloaded"
    # All batteries of an island are within 5 % of full. A surplus raises the frequency.
    BATTERIES_FULL = "batteries-full"
    BATTERIES_LOW = "batteries-low"  # They are all within 5 % of empty. The frequency falls as on droop alone.
    # A genset is at an end of its range, and the frequency gives way. Or its load has not followed a lower frequency
    # for 2 s, which then goes no lower than on droop alone.
    GENSET_LIMIT = "genset-limit"
    RESYNCING = "resyncing"  # `resync` is at work.
    IN_SYNC = "in-sync"  # The two sides are within the window. They are held there.
    RESYNC_FAILED = "resync-failed"  # It gave up. The reason stands for 60 s. The targets ramp back.
    CYCLE_LATE = "cycle-late"  # A cycle began more than a period late, but within `stale_s`.
    # It began more than `stale_s` late. Nothing is written until control starts afresh, as the inverters may have
    # reverted.
    CYCLE_STALLED = "cycle-stalled"
    LAW_FAILED = "law-failed"  # The law raised an error or gave a value that is not finite. That result is not sent.
    STOPPING = "stopping"  # SIGTERM or Ctrl-C.


@dataclass(frozen=True, slots=True)
class Event:
    """A condition that holds now."""

    name: EventName
    der: str = ""  # empty for the whole site
    detail: str = ""

    def describe(self) -> str:
        subject = f"{self.name} at {self.der}" if self.der else str(self.name)
        return f"{subject}: {self.detail}" if self.detail else subject


Events = tuple[Event, ...]
IN_CONTROL = (Mode.CONTROL, Mode.DEGRADED)
