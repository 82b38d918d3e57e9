"""How fast the whole loop runs in lockstep, and what the bench costs in real time.

python benchmarks/clocks.py [SCENARIO] [--seconds 60]
"""

import argparse
import os
import statistics

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

from akooc import bench  # noqa: E402

REPEATS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", default="four-bus-load-step")
    parser.add_argument("--seconds", type=float, default=60.0, help="the length of each run")
    arguments = parser.parse_args()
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
