"""The margins of `no_harm`, each with its reason. None is ever widened to pass a run.

They allow a probe of 20 mHz and 0.5 %, which a controller may use to learn how its site answers.
"""

# A controller cannot foresee a fault. Slow equipment shows it up to 2 s late, the controller holds for 1 s to see
# whether it passes, and a ramp back to the inverters' own setpoints takes 2 s. Briefer harm counts if it trips.
LASTING_S = 5.0
# Harm that comes and goes lasts too, once it fills half of this. Two faults that each begin and end do not fill it.
RECURRING_S = 20.0
# Levels are means over this, which is long against noise and the swings between sources, and short against LASTING_S.
MEAN_S = 1.0

# Half the coarsest step of a real inverter's frequency register, 0.1 Hz. It is also the band that counts as settled.
FREQUENCY_HZ = 0.05
# The frequency is the only way to move a diesel set or PV. That is no harm inside the continuous range of IEEE 1547,
# where the set is at an end of its range, or batteries are this full: a charger's taper starts there at the earliest.
SPARING_PU = 0.02
FULL_PCT = 80.0
# The error of a class 1 voltage transformer, which no controller can see, and the probe.
VOLTAGE_PU = 0.015
# Evening out voltages moves some away from the target. That is no harm inside range A of ANSI C84.1.
EVENED_PU = 0.05
# Restoring the DERs' voltage moves all loads with it. That is no harm inside the continuous range of IEEE 1547.
CARRIED_PU = 0.10

# Of a source's rating, beyond its range: the errors of a voltage and a current transformer, and the probe at 1 % droop.
RANGE_PU = 0.05

# Of the DERs' rating. The probe moves 8 % against a stiff source, at a droop of 0.5 % on 50 Hz.
SHIFT_PU = 0.10
# The least reactance between two sources. It bounds the reactive power that a restored voltage can have moved.
LEAST_REACTANCE_PU = 0.05
# Batteries whose states of charge differ by more than an estimate's usual error may rightly carry unequal shares.
UNEVEN_CHARGE_PCT = 5.0

# From peak to peak. The probe spans 40 mHz, 1 % and 16 % of a rating; hunting over one coarse step spans 0.1 Hz.
SWING_HZ = 0.08
SWING_VOLTAGE_PU = 0.02
SWING_POWER_PU = 0.20
# A load that goes on and off moves droop alone one way. Under any restoring controller it moves both ways in turn.
SWING_FACTOR = 2.0
# The longest periods of a fast swing and of slow hunting. A swing lasts if it outlives two of them, and LASTING_S.
SWING_PERIODS_S = (2.0, 10.0)

# Of the rating: how near its limit a setpoint is at it, given a register's coarse step.
AT_LIMIT_PU = 0.02
# A setpoint at its limit is wound up if an error above the probe's size remains, and under half that size is restored.
PROBE_HZ = 0.02
PROBE_PU = 0.005

# Steering two islands into step may take this long. At 33 mHz of slip, any angle comes round in that time.
RECLOSING_S = 30.0
# Below this slip a whole turn takes over 100 s, so two islands are not on their way to meet.
STANDSTILL_HZ = 0.01

# An order is ramped. For this long after it, as allowed for unloading an inverter, all from old to new is on target.
ORDER_S = 10.0
# While it steers toward the far side of a breaker, the controller picks its targets within an order's limits.
STEERED_HZ_PU = 0.01
STEERED_PU = 0.05
