"""What the tape and the step of 5 ms change in a controlled run of an ANDES case, and what each way costs.

The tape should change nothing. The step moves single samples just after a jump, and RMS errors by a few percent.
"""

import sys
import time

import numpy as np

from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary

SHORT = {"fault.load-step.start_s": 0.9, "duration_s": 3.0}
WAYS = {"tape": {}, "ANDES's solver": {"plant.simulator.options.solver": "andes"}, "tape at 1 ms": {"step_s": 0.001}}


def main(name: str = "andes-mixed") -> None:
    scenarios = {way: vary(load_scenario(name), SHORT | settings) for way, settings in WAYS.items()}
    first = run_scenario(scenarios["tape"]).trace
    for way, scenario in scenarios.items():
        started = time.process_time()
        outcome = run_scenario(scenario)
        cpu_s, trace = time.process_time() - started, outcome.trace
        hz, pu = (
            np.abs(trace.frequency_hz - first.frequency_hz).max(),
            np.abs(trace.voltage_pu - first.voltage_pu).max(),
        )
        figures = ", ".join(
            f"{m} {outcome.metrics[m]:.4g}" for m in ("settling_s", "frequency_rms_hz", "voltage_rms_pu")
        )
        print(f"{way}: {cpu_s:.2f} s of CPU; differs by at most {hz:.2g} Hz and {pu:.2g} pu; {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
