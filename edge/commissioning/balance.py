"""The sign and scale of the gensets' meters: what the inverters gave more in their steps, the sets gave less."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from edge.commissioning.findings import Finding, failed, passed, skipped, warned
from edge.commissioning.step_fit import SIGMAS, stamped
from edge.commissioning.stepping import Stepper
from edge.commissioning.traces import resolution
from edge.sensing.inputs import Sample
from edge.site.fleet import Floats

OFF = 0.25  # beyond its error; losses and the load's own response take less
CONFIDENCE = 0.975  # that the figure is not beyond one end of its error
BY_HAND = "compare each set's kW, as printed above, with a clamp meter's, or check again under a steadier load"


def check_balance(test: Stepper) -> Finding:
    """Each step is set against the rests on both sides, and the change between those shows how the load wandered."""
    trials = [trial for trial in test.trials if trial.step.real and not trial.stopped]
    ders, sets = [test.recorder.of_der(i).power for i in range(len(test.trials))], list(test.recorder.gensets.values())
    if not (trials and all(ders) and all(sets)):
        return skipped("balance", "that needs a step, and the power of every DER and measured set", BY_HAND)
    spans = []
    for trial in trials:
        half_s = (trial.returned_at - trial.stepped_at) / 2
        ends = trial.stepped_at, trial.returned_at, trial.returned_at + 2 * half_s
        spans.append([(max(end - half_s, trial.taken_at), end) for end in ends])
    of_ders, of_sets = (np.sum([_means(each, np.array(spans)) for each in traces], 0) for traces in (ders, sets))
    gave, shed = np.dot(of_ders, (-0.5, 1, -0.5)), np.dot(of_sets, (0.5, -1, 0.5))
    size_w = max(float(np.linalg.norm(gave)), 1.0)
    ratio = float(gave @ shed) / size_w**2
    unexplained = np.concatenate([shed - ratio * gave, np.dot(of_sets + ratio * of_ders, (-1, 0, 1))])
    freedom = len(unexplained) - 1
    wander_w = stdtrit(freedom, CONFIDENCE) * np.linalg.norm(unexplained) / math.sqrt(freedom)
    step_w = math.hypot(*(resolution(trace).step_va for trace in (*ders, *sets)))
    error = math.hypot(wander_w, SIGMAS * step_w * math.sqrt(len(trials) / 6)) / size_w
    shown = f"{100 * ratio:.0f} ± {100 * error:.0f} %"
    detail = f"the sets' meters show {shown} of the power that the inverters' steps moved"
    if max(resolution(each).refresh_s for each in sets) > min(t.returned_at - t.stepped_at for t in trials) / 3:
        return skipped("balance", "the steps were too short for the sets' meters; check again with more --seconds")
    if ratio + error < -OFF:
        return failed("balance", detail, "a set's meter is reversed: turn its CTs round, or change reverse_current")
    if abs(ratio - 1) - error > OFF:
        fix = "unless a source without a meter took the rest, check each set's CT ratio, and that none is frozen"
        return warned("balance", detail, fix)
    if error < OFF:
        return passed("balance", detail)
    return skipped("balance", f"{detail}, which is too rough to judge", BY_HAND)


def _means(trace: Sequence[Sample], spans: Floats) -> Floats:
    """Of the active power, from the first to the second time of each span. Each value stands until the next."""
    stamps, samples = stamped(trace)
    standing = np.searchsorted(stamps, np.linspace(spans[..., 0], spans[..., 1], 100), side="right") - 1
    return np.array([sample.power_va.real for sample in samples])[np.maximum(standing, 0)].mean(axis=0)
