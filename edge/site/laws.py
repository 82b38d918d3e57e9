"""The control laws that a site file can name. A new law needs its module in `edge/laws` and one line here."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Entry:
    builder: str  # in edge.laws: a class of (fleet, settings), or a function of (fleet, options); imported when wanted
    summary: str
    needs_angles: bool = False  # it cannot run on a frequency alone


LAWS = {
    "akooc": Entry(
        "default.Akooc", "The default: a sharing baseline, an ensemble of learned models and optimal control"
    ),
    "tracking": Entry("default.Tracking", "The default's baseline alone"),
    "koopman-ensemble": Entry(
        "paper.law.build_repaired", "The paper's method, with the repairs that make it work", True
    ),
    "akooc-paper": Entry("paper.law.build", "The paper's method as printed; for study only", True),
    "koopman-linear": Entry("paper.law.build_linear", "LQR on a learned model with the linear basis", True),
    "koopman-full": Entry("paper.law.build_full", "LQR on a learned model with the full basis and no ensemble", True),
    "pi": Entry("pi.Pi", "PI control around fixed setpoints"),
    "pi-tracking": Entry("pi.TrackingPi", "PI control around a baseline that follows the measured power"),
    "consensus": Entry("consensus.Consensus", "Distributed averaging integral control"),
}
