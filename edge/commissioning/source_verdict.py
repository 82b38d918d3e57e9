"""Whether something else holds an axis, from how the site answered steps of all the droop lines.

Each inverter obeys Δy + droop · Δx = shift, where y is the frequency or the voltage and x the power. Where only the
inverters hold y, it follows the shift and stays. Where a governor, a regulator or a grid does, y comes back and x
moves. Each step is compared with the mean of the rests on both sides of it, which takes out a ramp in the load. A load
that wanders makes the steps disagree, and so widens the error.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from edge.commissioning.findings import Finding, failed, passed, skipped, warned
from edge.commissioning.step_fit import Estimate
from edge.site.file import Site
from edge.site.fleet import Floats
from edge.site.meters import AXES

PARTS = 3  # of a hold: the first lets the inverters settle, and the other two are judged
LEAST_STEPS = 3
CONFIDENCE = 0.995  # that a figure is not beyond one end of its error
FADES = 0.03  # of the shift, from the second part of a hold to the last
OBEYED = 0.5  # of the shift that was asked; with less, the inverters are at some limit
LOAD_EXPONENT = 2.0  # an impedance's power rises with the square of the voltage, and no load's faster with frequency


class Rules(NamedTuple):
    length: float  # of a hold, over that of one inverter's step
    most_steps: int
    most_shift_pu: float
    # Of the move that the site file leads one to expect, less than `held` fails and more than `follows` passes.
    held: float
    follows: float
    stiffest_set_pu: float  # the least droop of a listed set, which the site file does not state


# A governor may be slow, but brings the frequency all the way back. A regulator is quicker, but holds its own bus: the
# voltage at an inverter with 5 % droop and 15 % reactance still follows by 75 %. Volt-var PV may take 10 %.
RULES = (Rules(10, 6, 0.002, 0.6, 0.9, 0.01), Rules(3, 20, 0.01, 0.85, 0.95, 0.005))


def droops(site: Site, axis: int) -> Floats:
    """In per unit of nominal for each W or var."""
    return np.array([der.droop_pu(site.nominal_hz)[axis] / (1000 * der.rating_kva) for der in site.ders])


def judge_holds(site: Site, axis: int, steps: Floats, holds: Floats) -> Finding | None:
    """None if another step is needed. `holds` has y and x by hold, part and DER, and begins and ends with a rest."""
    moves = holds[1::2] - (holds[:-1:2] + holds[2::2]) / 2
    if len(moves) < LEAST_STEPS:
        return None
    name, rules, droop = AXES[axis], RULES[axis], droops(site, axis)
    stiffness = (1 / droop).sum()
    shifts = np.sign(steps) * (moves[:, -1, :, 0] + droop * moves[:, -1, :, 1]).mean(axis=0)
    if np.any(shifts < OBEYED * droop * np.abs(steps)):
        fix = "see that none is at a limit, and try again"
        return warned(name, "the inverters did not all keep to their step", fix)
    shift = (shifts / droop).sum() / stiffness
    # Coarse setpoints make the shifts differ, and a DER's voltage then lies between its own and the mean.
    followed = moves[..., 0] * np.sign(steps) / np.minimum(shifts, shift)
    nearest = followed[:, -1].mean(axis=0).argmin()  # to the source, or in its island
    stayed = _estimate(followed[:, -1, nearest])
    faded = _estimate(followed[:, -2, nearest] - followed[:, -1, nearest])

    sets = [genset for genset in site.gensets if (genset.governor, genset.regulator)[axis] == "droop"]
    of_loads = LOAD_EXPONENT * abs(holds[..., 1].sum(axis=-1).mean())
    of_sets = sum(1000 * genset.rating_kva for genset in sets) / rules.stiffest_set_pu
    held = rules.held * stiffness / (stiffness + of_loads + of_sets)
    follows = rules.follows * stiffness / (stiffness + of_loads)
    low, high, fades = stayed.value - stayed.error, stayed.value + stayed.error, faded.value - faded.error > FADES

    size = f"{100 * shift:.2g} %" if axis else f"{1000 * shift * site.nominal_hz:.0f} mHz"
    detail = f"it followed {100 * stayed.value:.0f} ± {100 * stayed.error:.0f} % of a shift of {size}"
    detail += ", and was still going back" * bool(fades)
    names, last = ", ".join(genset.name for genset in sets), len(moves) == rules.most_steps
    list_it = "list that source in a [[genset]] with its true mode, or put a grid behind the [permissive]"
    if high < held or (fades and high < follows and axis == 0 and not sets):
        finding = failed(name, f"{detail}, so a source holds it that the site file does not allow for", list_it)
    elif fades and not last:
        return None
    elif fades:
        finding = warned(name, f"{detail}, so a slow source may hold it", "check again with more --seconds")
    elif low > follows or (sets and axis == 0 and low > held):
        finding = passed(name, f"{detail} and stayed")
    elif sets and low > held and (high < follows or last):
        # Across an impedance, a source that holds its own voltage looks like one that droops.
        finding = skipped(name, f"{detail}; {names} may take the rest, so check again while no set runs")
    elif low > held and high < follows:
        fix = f"unless PV that supports the {name} explains it, {list_it}"
        finding = warned(name, f"{detail}, and something else took the rest", fix)
    elif not last:
        return None
    else:
        fix = "check again under a steady load"
        finding = warned(name, f"{detail}, which leaves open whether another source holds it", fix)
    return replace(finding, measured={"followed": stayed._asdict(), "faded": faded._asdict()})


def _estimate(samples: Floats) -> Estimate:
    error = stdtrit(len(samples) - 1, CONFIDENCE) * samples.std(ddof=1) / math.sqrt(len(samples))
    return Estimate(float(samples.mean()), float(error))
