"""The control laws that a site file can name. A new law needs its module in `edge/laws` and one line here."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Entry:
    builder: str  # "module.function" in edge.laws, imported only when the law is wanted
    summary: str


LAWS = {
    "akooc": Entry("default.build", "The default: a sharing baseline, a learned Koopman model and LQR"),
    "tracking": Entry("default.build_tracking", "The default's baseline alone"),
    "akooc-paper": Entry("paper.build", "The paper's method as printed; for study only"),
    "koopman-linear": Entry("koopman.build_linear", "LQR on a learned model with the linear basis"),
    "koopman-full": Entry("koopman.build_full", "LQR on a learned model with the full basis and no ensemble"),
    "pi": Entry("pi.build", "PI control around fixed setpoints"),
    "pi-tracking": Entry("pi.build_tracking", "PI control around a baseline that follows the measured power"),
    "consensus": Entry("consensus.build", "Distributed averaging integral control"),
}
