"""What the operator is told of each event: how much it matters, its cause, and the next step."""

from enum import StrEnum
from typing import Literal, NamedTuple

from edge.site.events import EventName


class Trouble(StrEnum):
    """Events of the process. They are told like those of the cycle, but are no input to it."""

    # The disk is full, slow, absent or read-only. Control goes on, and recording resumes when it can.
    RECORDER_FAILING = "recorder-failing"
    # The port is taken, or an error spoilt an answer. Control goes on. The port is tried again; a spoilt answer is a
    # 500.
    STATUS_FAILING = "status-failing"
    # Standard output cannot be written, or is not read. Control goes on, and lines are lost.
    LOG_FAILING = "log-failing"
    # No folder takes the order socket, or the orders cannot be saved. Control goes on, and both are tried again. An
    # unsaved order acts, `akooc set` exits with 1, and a restart raises `orders-unknown`.
    ORDERS_FAILING = "orders-failing"
    # At the start, the kept orders could not be read, or the last ones may not have been saved. It stays in shadow
    # mode, over any restart, until `akooc set` orders a mode or takes that one back.
    ORDERS_UNKNOWN = "orders-unknown"
    # At the start, some kept orders did not fit the site file. Control starts with the rest. The next `akooc set`
    # clears it.
    ORDERS_DROPPED = "orders-dropped"
    SCADA_FAILING = "scada-failing"  # The SCADA server's port is taken. Control goes on. The port is tried again.
    # The master's heartbeat stopped while it had orders. They have expired. The next heartbeat clears it.
    SCADA_SILENT = "scada-silent"
    # The log, the recorder, a server or the driver of a Modbus link has failed. It ramps out and exits with code 3,
    # leaving the hardware watchdog armed.
    INTERNAL_ERROR = "internal-error"


class Advice(NamedTuple):
    level: Literal["normal", "warning", "critical"]  # nothing to do; see to it soon; the site needs somebody now
    cause: str
    next_step: str


_REPORT = "Keep the log and the recording, and report it as a bug."
_BOARD = "Look for other load on the board, set process.priority, and run akooc benchmark."

ADVICE: dict[str, Advice] = {
    EventName.PMU_MISSING: Advice(
        "warning", "No fresh frame comes from this PMU.", "Check its power and its link. Try akooc pmu on its address."
    ),
    EventName.PMU_INVALID: Advice(
        "warning", "The PMU marks its own data as bad.", "Read the PMU's alarms, and take it out of test mode."
    ),
    EventName.PMU_RANGE: Advice(
        "warning",
        "The PMU reads values at which no inverter runs.",
        "Check that the bus is live, and the voltage transformer's fuses and ratio.",
    ),
    EventName.PMU_SPIKE: Advice(
        "warning", "This PMU saw a jump that no other saw.", "If it recurs, look for a loose terminal or interference."
    ),
    EventName.PMU_FROZEN: Advice(
        "warning", "The PMU repeats the same values.", "Restart the PMU, or the data concentrator in front of it."
    ),
    EventName.PMU_DISAGREES: Advice(
        "warning",
        "The PMU's voltage or frequency differs from the other meters'.",
        "Compare it with a hand meter, and check its transformer's ratio with akooc check.",
    ),
    EventName.POWER_MISMATCH: Advice(
        "warning",
        "The power that is measured at this inverter is absent, or is not what the inverter reports.",
        "Run akooc check. Look at the current transformer's direction, ratio and phase, and at the profile's scales.",
    ),
    EventName.TIME_SYNC_LOST: Advice(
        "warning", "The PMU's clock is not locked, so its angles are not used.", "Check its antenna or time source."
    ),
    EventName.PMU_RECONFIGURED: Advice(
        "normal", "The PMU sent a new configuration.", "None if that was planned. Otherwise run akooc check."
    ),
    EventName.DATA_STALE: Advice(
        "critical",
        "Too few inverters have a usable measurement to control by.",
        "Check what their instruments share: switch, gateway, serial line and supply.",
    ),
    EventName.INVERTER_OFFLINE: Advice(
        "warning",
        "The inverter does not answer, or does not take setpoints.",
        "Check its link, and that it allows remote control. Try akooc scan on its address.",
    ),
    EventName.INVERTER_RESTARTED: Advice(
        "normal", "The inverter has rebooted, and is set up again.", "If it recurs, check its auxiliary supply."
    ),
    EventName.INVERTER_NOT_ACTING: Advice(
        "warning",
        "The inverter takes setpoints, but its power does not follow.",
        "Run akooc check --active, which measures its sign, scale and droop. Check its control mode and limits.",
    ),
    EventName.DER_TRIPPED: Advice(
        "warning", "The inverter says that it is not running.", "Read its fault log before you restart it."
    ),
    EventName.LIMITS_MISSING: Advice(
        "warning",
        "The inverter's state of charge or limits cannot be read, so the last known ones stand.",
        "Check the link between the inverter and its battery's management system.",
    ),
    EventName.DER_LIMITED: Advice(
        "warning",
        "The inverter's own limit, or its state of charge, keeps it from its share.",
        "None if the limit is true. Otherwise check its settings and its battery, and its profile with akooc check.",
    ),
    EventName.NO_INVERTERS: Advice(
        "critical", "No inverter can take setpoints.", "Check that they run, and the network or line that they share."
    ),
    EventName.ANOTHER_CONTROLLER: Advice(
        "warning",
        "Something else writes setpoints to these inverters, so this controller writes none.",
        "None if this is a spare. Otherwise stop the other, and this one takes over.",
    ),
    EventName.GRID_TIED: Advice(
        "normal",
        "The permissive says that the site is on the grid.",
        "None. Control starts when the site islands. If it is an island now, check the permissive's contact.",
    ),
    EventName.PERMISSIVE_UNKNOWN: Advice(
        "critical", "It is not known whether the site is an island.", "Check the device that carries the permissive."
    ),
    EventName.DISTURBANCE: Advice(
        "warning",
        "Voltages or currents are as in a short circuit.",
        "Read the protection relays. Control resumes when it has cleared.",
    ),
    EventName.OVERLOAD: Advice(
        "critical",
        "The load is more than the inverters in service are rated for.",
        "Shed load, add supply, or take back an order that unloads an inverter.",
    ),
    EventName.SOURCES_UNLISTED: Advice(
        "warning",
        "The site file does not state that it lists every source, so no setpoint is written.",
        "Give each genset a [[genset]], add all_sources_listed = true under [control], and restart.",
    ),
    EventName.TRIAL: Advice(
        "normal",
        "The inverters' power creeps, so the controller shifts the frequency a little, to test for an unlisted source.",
        "Nothing. A load that ramps causes this too.",
    ),
    EventName.FREQUENCY_HELD: Advice(
        "normal",
        "The grid or an isochronous set holds the frequency, so active power is left to droop alone.",
        "Nothing, if it names a set that runs. If it names none, add that [[genset]], or a permissive for the grid.",
    ),
    EventName.VOLTAGE_HELD: Advice(
        "normal",
        "A listed set's regulator holds the voltage, or may be holding it, so reactive power is left to droop alone.",
        "Nothing, if that set runs. If it does not, check its running bit or measurement, or give it one.",
    ),
    EventName.OSCILLATION: Advice(
        "critical",
        "Frequency or voltage swings and does not settle.",
        "Look for a pulsing load. If it stops on droop alone, use shadow mode and run `akooc check --active`.",
    ),
    EventName.ISLANDS_SPLIT: Advice(
        "warning", "The site runs as separate islands.", "Find the open breaker. Reclose only with a synchronism check."
    ),
    EventName.METER_UNUSABLE: Advice(
        "warning",
        "What measures this place is silent, or its readings are impossible or contradicted.",
        "Check its link, profile and any transformers with akooc check. Until then, watch that place yourself.",
    ),
    EventName.ORDER_UNMET: Advice(
        "warning",
        "A genset holds what was ordered, or the inverters have no room for it.",
        "If a genset is named, the order waits until it stops: change the set's own reference meanwhile. "
        "Otherwise ask for less, add supply or shed load.",
    ),
    EventName.DER_UNLOADED: Advice(
        "normal", "The inverter is out of service, and carries no load.", "It can be switched off now."
    ),
    EventName.BATTERIES_FULL: Advice(
        "normal",
        "The batteries are nearly full, so the frequency rises with any surplus.",
        "None, if the PV has a frequency-watt curve. Otherwise curtail it, or add load.",
    ),
    EventName.BATTERIES_LOW: Advice(
        "critical", "The batteries are nearly empty, so the frequency is let fall.", "Start a genset or shed load."
    ),
    EventName.GENSET_LIMIT: Advice(
        "warning",
        "The frequency has left its target to keep this genset within its range, or the set does not follow it.",
        "Move its governor's reference. Stop the set if it is not needed, or start another if it is full.",
    ),
    EventName.RESYNCING: Advice("normal", "The site is being synchronised to the far side.", "Wait for in-sync."),
    EventName.IN_SYNC: Advice(
        "normal", "Slip, voltage and angle are within the window.", "Let the synchronism-check relay close the breaker."
    ),
    EventName.RESYNC_FAILED: Advice(
        "warning", "The attempt to resynchronise has ended.", "See to the reason given, and order resync=true again."
    ),
    EventName.CYCLE_LATE: Advice("warning", "The board was too busy to start a cycle on time.", _BOARD),
    EventName.CYCLE_STALLED: Advice("critical", "The controller stood still, so inverters may have reverted.", _BOARD),
    EventName.LAW_FAILED: Advice(
        "critical",
        "The control algorithm gave no usable result.",
        "If it is your own, correct it. Otherwise keep the log and the recording, and report it as a bug.",
    ),
    EventName.STOPPING: Advice(
        "normal", "The controller is stopping, after any ramp out.", "None. The site runs on droop."
    ),
    Trouble.RECORDER_FAILING: Advice(
        "warning",
        "Cycles are not being recorded. Control goes on.",
        "Free some space, or check the disk and its permissions. Recording resumes by itself.",
    ),
    Trouble.STATUS_FAILING: Advice(
        "warning",
        "The status page and metrics are not being served. Control goes on.",
        "Free the port, which is tried again by itself, or change status.listen. Report any other error as a bug.",
    ),
    Trouble.LOG_FAILING: Advice(
        "warning", "Lines of the log are being lost. Control goes on.", "Check the disk or program that takes them."
    ),
    Trouble.ORDERS_FAILING: Advice(
        "warning",
        "Orders cannot be taken, or would not survive a restart. Control goes on.",
        "Check the disk, or set orders.directory to a folder that the controller can write to.",
    ),
    Trouble.ORDERS_UNKNOWN: Advice(
        "critical",
        "The controller does not know what it was last told, so it writes nothing.",
        "Give the orders that should stand with akooc set, and then mode=default.",
    ),
    Trouble.ORDERS_DROPPED: Advice(
        "warning",
        "Orders from before the restart no longer fit the site file, and are not in force.",
        "See which stand with akooc status. The next akooc set clears this.",
    ),
    Trouble.SCADA_FAILING: Advice(
        "warning",
        "The SCADA server is not listening. Control goes on.",
        "Free the port, which is tried again by itself, or change scada.listen.",
    ),
    Trouble.SCADA_SILENT: Advice(
        "warning",
        "The SCADA master's heartbeat stopped, so its orders have expired.",
        "Check the master and its link. Once it is back, it must give its orders again.",
    ),
    Trouble.INTERNAL_ERROR: Advice(
        "critical", "A part of the program failed, so it ramps out and exits to be restarted.", _REPORT
    ),
}
