"""How fast the whole loop runs in lockstep, and what the bench costs in real time.

python benchmarks/clocks.py [SCENARIO] [--seconds 60] [--against CHECKOUT]

With `--against`, it times only lockstep, in turns with another checkout of akooc, such as `git worktree add` makes.
"""

import argparse
import os
import statistics
import sys
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

from akooc import bench  # noqa: E402

REPEATS, TURNS = 3, 11
TAKE_TURNS = """
import sys
from akooc import bench
scenario = bench.scenario(sys.argv[1], duration_s=float(sys.argv[2]))
for seed in sys.stdin:
    timing = bench.run(scenario, seed=int(seed)).timing
    print(timing["simulated_s"] / timing["wall_s"], flush=True)
"""


def side_by_side(other: Path, scenario: str, seconds: float) -> None:
    """A first turn warms both up."""
    checkouts, speeds = (Path(__file__).resolve().parent.parent, other.resolve()), []
    with ExitStack() as stack:
        command = [sys.executable, "-c", TAKE_TURNS, scenario, str(seconds)]
        runners = [
            stack.enter_context(
                Popen(command, cwd=each, env=os.environ | {"PYTHONPATH": str(each)}, text=True, stdin=PIPE, stdout=PIPE)
            )
            for each in checkouts
        ]
        for seed in range(1 + TURNS):
            for runner in runners:
                print(seed, file=runner.stdin, flush=True)
                speeds.append(float(runner.stdout.readline() or sys.exit("a run failed")))
    ours, theirs = speeds[2::2], speeds[3::2]
    for checkout, each in zip(checkouts, (ours, theirs), strict=True):
        print(f"{checkout}: {statistics.median(each):.1f} times real time")
    ratios = sorted(one / another for one, another in zip(ours, theirs, strict=True))
    print(f"{statistics.median(ratios):.2f} times as fast ({ratios[0]:.2f} to {ratios[-1]:.2f} in {TURNS} turns)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", default="four-bus-load-step")
    parser.add_argument("--seconds", type=float, default=60.0, help="the length of each run")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    if arguments.against:
        if not (arguments.against / "akooc" / "bench.py").is_file():
            parser.error(f"--against: {arguments.against} is no checkout of akooc")
        side_by_side(arguments.against, arguments.scenario, arguments.seconds)
        return
    scenario = bench.scenario(arguments.scenario, duration_s=arguments.seconds)

    for controller in ("akooc", "none"):
        timings = [bench.run(scenario, controller=controller, seed=seed).timing for seed in range(REPEATS)]
        speeds = sorted(timing["simulated_s"] / timing["wall_s"] for timing in timings)
        print(
            f"lockstep, {controller}: {statistics.median(speeds):.1f} times real time "
            f"({speeds[0]:.1f} to {speeds[-1]:.1f} in {REPEATS} runs)"
        )

    outcome = bench.run(scenario, clock="realtime")
    timing = outcome.timing
    print(f"real time: {outcome.error or outcome.verdict}")
    print(f"  bench: {timing['bench_cpu_pct']:.1f} % of a core, at most {timing['bench_lag_max_ms']:.1f} ms behind")
    if timing["frame_to_setpoint_median_ms"] is not None:
        median, p99, most = (timing[f"frame_to_setpoint_{rank}_ms"] for rank in ("median", "p99", "max"))
        print(f"  PMU frame to setpoint: median {median:.2f} ms, p99 {p99:.2f} ms, max {most:.2f} ms")


if __name__ == "__main__":
    main()
