"""Does the untuned default restore microgrids that nobody tuned it for? How do fixed PI gains do on the same ones?

python benchmarks/generated_microgrids.py [--plants 100] [--first-seed 0] [--workers N] [--set KEY=VALUE]

The PI laws keep the gains that were tuned for four-bus. Exits with 1 unless the default restores every plant.
"""

import argparse
import math
import os
import sys
import tempfile
from itertools import islice
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

from akooc._files.tables import parse_settings  # noqa: E402
from hil.campaign.pool import Pool  # noqa: E402
from hil.plant.generate import fair_plants, write_scenario  # noqa: E402
from hil.run.runner import run_scenario  # noqa: E402
from hil.scenario.file import load_scenario, vary  # noqa: E402
from hil.scenario.gains import tuned_options  # noqa: E402

METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu", "steady_frequency_rms_hz", "steady_voltage_rms_pu")


def run(job):
    path, law, settings = job
    scenario = vary(load_scenario(path), settings)
    outcome = run_scenario(scenario, controller=law, options=tuned_options("four-bus", law))
    return {
        "law": law,
        "plant": path.stem,
        "form": 4 if scenario.spec.ders[0].droop.angle_rad else 1,
        "failed": [check.name for check in outcome.checks if not check.passed] + [outcome.error] * bool(outcome.error),
        "metrics": [math.inf if (value := outcome.metrics.get(name)) is None else value for name in METRICS],
    }


def report(law, results):
    restored = [result for result in results if not result["failed"]]
    forms = (
        f"{sum(r['form'] == form for r in restored)} of {sum(r['form'] == form for r in results)} with droop ({form})"
        for form in (1, 4)
    )
    print(f"\n{law}: restored {len(restored)} of {len(results)}: {', '.join(forms)}")
    for name, values in zip(METRICS, np.array([result["metrics"] for result in results]).T, strict=True):
        print(f"  {name:24} median {np.median(values):<10.3g} worst {values.max():.3g}")
    for result in sorted(results, key=lambda result: result["plant"]):
        if result["failed"]:
            print(f"  {result['plant']} failed {', '.join(result['failed'])}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--rivals", nargs="*", default=["pi", "pi-tracking"])
    parser.add_argument("--set", action="append", default=[], help="as for akooc-hil run")
    arguments = parser.parse_args()
    laws, settings = ["akooc", *arguments.rivals], parse_settings(arguments.set)
    with tempfile.TemporaryDirectory() as folder:
        plants = islice(fair_plants(arguments.first_seed), arguments.plants)
        paths = [write_scenario(tables, step, Path(folder)) for tables, step in plants]
        jobs = [(path, law, settings) for path in paths for law in laws]
        with Pool(arguments.workers) as pool:
            results = list(pool.run(run, jobs))
    for law in laws:
        report(law, [result for result in results if result["law"] == law])
    sys.exit(any(result["failed"] for result in results if result["law"] == "akooc"))


if __name__ == "__main__":
    main()
