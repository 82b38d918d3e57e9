"""Does the default law's memory grow over a million steps?

python benchmarks/law_memory.py [--steps 1000000] [--ders 4]

It replays a closed loop's observations, with load steps, PMUs that come and go, and pauses. Exits with 1 on growth.
"""

import argparse
import gc
import itertools
import os
import resource
import sys
from dataclasses import replace

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import akooc  # noqa: E402
from edge.benchmark.grid import StarGrid, mixed_site  # noqa: E402

ROWS, RECORDED = 10, 2000
ALLOWED_BLOCKS, ALLOWED_KB = 200, 500


def observations(fleet):
    grid, law = StarGrid(fleet, noise=0.0056, current_gain=0.96), akooc.make_law("akooc", fleet)
    law.reset(grid.observe())
    for step in range(RECORDED):
        grid.load = grid.load * {100: 2.0, 300: 0.5}.get(step % 400, 1.0)
        observation = grid.observe()
        measured = observation.measured.copy()
        measured[0] = step % 500 < 450
        yield (observation := replace(observation, measured=measured))
        proposal = law.step(observation)
        grid.run_period(proposal.p, proposal.q)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--ders", type=int, default=4)
    arguments = parser.parse_args()
    fleet = mixed_site(arguments.ders).fleet()
    replay, law = itertools.cycle(list(observations(fleet))), akooc.make_law("akooc", fleet)
    per_row, rows = max(arguments.steps // ROWS, RECORDED), []
    print(f"{'steps':>9} {'Python blocks':>14} {'peak RSS, kB':>13}")
    for row in range(1, ROWS + 1):
        law.reset(next(replay))
        for observation in itertools.islice(replay, per_row):
            law.step(observation)
        gc.collect()
        rows.append((sys.getallocatedblocks(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
        print(f"{row * per_row:9} {rows[-1][0]:14} {rows[-1][1]:13}", flush=True)
    blocks, kb = (last - first for first, last in zip(rows[0], rows[-1], strict=True))
    print(f"from the first row to the last: {blocks:+} blocks, {kb:+} kB; {ALLOWED_BLOCKS} and {ALLOWED_KB} allowed")
    sys.exit(blocks > ALLOWED_BLOCKS or kb > ALLOWED_KB)


if __name__ == "__main__":
    main()
