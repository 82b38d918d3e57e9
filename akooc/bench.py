"""The bench from Python: your own fault tests, control laws and simulators. It needs the `hil` extra.

- `scenario(based_on=None, *, simulator=None, **keys)`: A built-in scenario or a file, with keys laid over it, or one
  made of keys alone. `simulator` is your own plant. Raises `akooc.InputError` with the mistakes.
- `run(scenario, *, controller=None, options=None, clock="lockstep", seed=0, droop_alone=False)`: Runs and judges a
  scenario, a name or a path. `options` are the named law's.
- `save(scenario, outcome, folder)`: Writes `report.html`, `result.json`, `trace.csv` and `plant.csv`.
- `run_in_slices(scenario, slice_s, *, controller=None, seed=0)`: Runs in lockstep and yields the record piece by piece,
  unjudged.

An `Outcome` has:

- `verdict`, `error`, `metrics`, `checks`, `not_judged`, `changes`, `timing`: As in result.json.
- `failures`: The checks that did not pass. `str` gives each as a line.
- `trace`: The plant's true values: `time_s`, and `frequency_hz`, `voltage_pu`, `p_kw`, `q_kvar` and `running`, each
  with a column for every name in `ders`.
- `p_set_kw`, `q_set_kvar`: The setpoints in force, shaped like the trace.
- `droop_alone`: The `Outcome` of the same run without a controller, or `None`.

`run` keeps the whole trace in memory. `run_in_slices` keeps one slice, so a run may last up to a week of simulated
time. A slice has the `trace`, `p_set_kw`, `q_set_kvar` and `changes` of its part of the run, and `crash`, which is
`None` unless the controller has raised an exception.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from akooc._start import require

require("hil")

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from edge.laws.protocol import Law
from edge.site.fleet import Fleet
from hil.report.folder import prepare_folder, write_results
from hil.run.runner import run_in_slices, run_scenario
from hil.scenario.file import Scenario, load_scenario, scenario_from
from hil.simulators.protocol import Drive, Sample, Setup, Simulator
from hil.verdict.outcome import Check, Outcome

__all__ = [
    "Check",
    "Drive",
    "Outcome",
    "Sample",
    "Scenario",
    "Setup",
    "Simulator",
    "run",
    "run_in_slices",
    "save",
    "scenario",
]


def scenario(
    based_on: str | Path | None = None, *, simulator: Callable[[Setup], Simulator] | None = None, **keys: Any
) -> Scenario:
    """A built-in scenario or a file, with `keys` laid over it as if by a file that is `based_on` it.

    `simulator` is a class that takes a `Setup`, and stands in for the bench's own models of the plant.
    """
    if simulator is not None:
        if not callable(simulator):
            raise InputError(f"simulator: give a class, not {simulator!r}; a plant file takes a name")
        return replace(scenario(based_on, **keys), simulator=simulator)
    if based_on is not None and not keys:
        return load_scenario(based_on)
    base = {} if based_on is None else {"based_on": str(locate("scenarios", based_on).resolve())}
    name = "custom" if based_on is None else f"{Path(based_on).stem}-custom"
    return scenario_from({"format": 1, **base, **keys}, Path(f"{name}.toml"))


def run(
    scenario: Scenario | str | Path,
    *,
    controller: str | Callable[[Fleet], Law] | None = None,
    options: Mapping[str, Any] | None = None,
    clock: str = "lockstep",
    seed: int = 0,
    droop_alone: bool = False,
) -> Outcome:
    """Run a scenario and judge it. `controller` is a name from `akooc-hil list`, or a class that takes a `Fleet`."""
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    return run_scenario(loaded, controller=controller, options=options, clock=clock, seed=seed, droop_alone=droop_alone)


def save(scenario: Scenario, outcome: Outcome, folder: str | Path) -> None:
    """Write report.html, result.json, trace.csv and plant.csv."""
    prepare_folder(Path(folder))
    write_results(scenario, outcome, Path(folder))
