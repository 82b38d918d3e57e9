"""What does the default law gain by running on every PMU frame, in place of every 60 ms?

python benchmarks/frame_rate.py [--seeds 20]

The four-bus load step comes well after control has begun, and each seed puts it at another point between two cycles.
"""

import argparse
import math
import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

from hil.run.runner import run_scenario  # noqa: E402
from hil.scenario.file import load_scenario, vary  # noqa: E402

METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu", "steady_frequency_rms_hz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    scenario = load_scenario("four-bus-load-step")
    for period_s in (0.06, 1 / 60):
        rows = []
        for seed in range(seeds):
            settings = {"site.control.period_s": period_s, "fault.load-step.start_s": 2.0 + 0.06 * seed / seeds}
            metrics = run_scenario(vary(scenario, settings), seed=seed).metrics
            rows.append([math.inf if metrics[name] is None else metrics[name] for name in METRICS])
        print(f"period {1000 * period_s:.1f} ms")
        for name, values in zip(METRICS, np.array(rows).T, strict=True):
            print(f"  {name:24} median {np.median(values):<10.3g} from {values.min():.3g} to {values.max():.3g}")


if __name__ == "__main__":
    main()
