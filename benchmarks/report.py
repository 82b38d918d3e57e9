"""What a report costs, in bytes and against the run that it describes: `python benchmarks/report.py`."""

import tempfile
import time
from pathlib import Path

from hil.plant.generate import generate, load_step, write_scenario
from hil.report.run import report_html
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario, vary


def measure(label: str, scenario: Scenario) -> None:
    began = time.process_time()
    outcome = run_scenario(scenario, droop_alone=True)
    ran = time.process_time()
    size = len(report_html(scenario, outcome).encode())
    drew_s, ran_s = time.process_time() - ran, ran - began
    print(f"{label:<16} {size / 1000:4.0f} kB, drawn in {1000 * drew_s:4.0f} ms: {drew_s / ran_s:.1%} of its two runs")


def main() -> None:
    step = load_scenario("four-bus-load-step")
    report_html(step, run_scenario(step))  # loads the kernel and the templates
    measure("4 DERs, 6 s", step)
    measure("4 DERs, 120 s", vary(step, {"duration_s": 120, "ambient": 0.01}))
    with tempfile.TemporaryDirectory() as folder:
        tables = generate(1, 32)
        large = load_scenario(write_scenario(tables, load_step(1, tables), Path(folder)))
        measure("32 DERs, 8 s", large)
        measure("32 DERs, 120 s", vary(large, {"duration_s": 120}))


if __name__ == "__main__":
    main()
