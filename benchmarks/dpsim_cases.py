"""The default law over a tuned PI on the four DPsim cases. It needs the `dpsim` extra.

    python benchmarks/dpsim_cases.py FOLDER [--seeds 3] [--again]

FOLDER keeps the runs, so it resumes. `--again` drops the default law's runs, after a change to it. The rival and the
ratios are those of against_pi.py. Each file in configs/tuning/dpsim has the command that found its gains. There the
load step comes early, since a PI learns nothing from waiting. On `dpsim-virtual`, virtual impedances sag the voltage by
more than the law's `bound` lets it correct.
"""

import argparse
from pathlib import Path

from against_pi import PROBING, Case, judge

from hil.campaign.plants import one_for_each_plant
from hil.campaign.pool import Pool

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--again", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.again:
        (given.folder / "akooc.jsonl").unlink(missing_ok=True)
    cases = [Case(each.name, each, PROBING, each.spec.name) for each in one_for_each_plant("dpsim")]
    with Pool(given.workers) as pool:
        judge("dpsim", cases, range(given.seeds), given.folder, pool)
