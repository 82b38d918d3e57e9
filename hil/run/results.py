"""The content of result.json, trace.csv and plant.csv."""

import csv
import json
import platform
import shlex
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any, TextIO

import numpy as np
import tomli_w

from akooc._files.builtin import builtin_files
from akooc._files.cells import inert
from edge.site.laws import LAWS, is_own, short_name
from hil.metrics.columns import plant_columns
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec
from hil.scenario.file import Scenario
from hil.scenario.outside import EXTERNAL
from hil.scenario.site import DEFAULT_LAW
from hil.verdict.outcome import Outcome

FORMAT = 1
EXIT_CODES = {"pass": 0, "fail": 1, "error": 3}

_CLOCKS = {"lockstep": "on a simulated clock", "realtime": "as a separate process in real time"}
_ROWS_AT_ONCE = 1000
_PLANT_QUANTITIES = (".p_kw", ".q_kvar", ".voltage_pu", ".closed", ".soc_pct", ".shed_pct")  # of plant.csv


@cache
def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("akooc", "numpy", "scipy", "numba", "pymodbus")}
    return {**packages, "python": platform.python_version(), "platform": platform.platform()}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def device_under_test(outcome: Outcome) -> str:
    """Every result and page takes it from here."""
    return "; ".join((_controller_words(outcome), *outcome.real_devices))


def controller_name(outcome: Outcome) -> str:
    return "the outside controller" if outcome.controller == EXTERNAL else outcome.controller


def _controller_words(outcome: Outcome) -> str:
    if outcome.outside:
        named = f"{outcome.controller}, an" if outcome.controller != EXTERNAL else "An"
        return f"{named} outside controller, in real time"
    if outcome.controller == "none":
        return "No controller: the plant on droop alone"
    method = "its default control method" if outcome.controller == DEFAULT_LAW else f"the method {outcome.controller}"
    options = ", ".join(f"{key} = {value}" for key, value in outcome.options.items())
    return f"akooc {versions()['akooc']} with {method}{options and f' ({options})'}, {_CLOCKS[outcome.clock]}"


def plant_words(scenario: Scenario) -> str:
    return f"{scenario.spec.name}: {equipment_words(scenario.spec)}"


def model_words(scenario: Scenario) -> str:
    if scenario.simulator_name:
        return f"simulated by {short_name(scenario.simulator_name)}"
    return f"the bench's {scenario.fidelity or scenario.spec.fidelity} model"


def equipment_words(spec: PlantSpec) -> str:
    parts = []
    for noun, units in (("grid-forming inverter", spec.ders), ("diesel set", spec.diesels), ("PV inverter", spec.pvs)):
        kva, many = sum(unit.rating_kva for unit in units), len(units) > 1
        parts += [f"{len(units)} {noun}{'s' * many} ({kva:,.6g} kVA{' in all' * many})"] * bool(units)
    return f"{spec.nominal_hz:g} Hz, {', '.join(parts)}, and {sum(load.p_kw for load in spec.loads):,.6g} kW of load"


def repeat_command(scenario: Scenario, outcome: Outcome) -> str:
    builtin = builtin_files("scenarios").get(scenario.name) == scenario.path
    words = [scenario.name if builtin else str(scenario.path), "--seed", str(outcome.seed)]
    law = outcome.site["control"]["law"] if is_own(outcome.controller) and outcome.site else outcome.controller
    named = outcome.outside or is_own(law) or law in (*LAWS, "none")
    if scenario.simulator or not named:
        what, law = repr(words[0]), repr(law) if named else law
        what = f"akooc.bench.scenario({what}, simulator={scenario.simulator_name})" if scenario.simulator else what
        return f"akooc.bench.run({what}, controller={law}, seed={outcome.seed})"
    if outcome.outside:
        words = ["serve", *words, *outcome.outside.options]
    else:
        words = ["run", *words, "--controller", law, "--clock", outcome.clock]
    options = {f"site.control.options.{key}": value for key, value in outcome.options.items()}
    for key, value in {**scenario.settings, **options}.items():
        words += ["--set", f"{key}={_toml(value)}"]
    return shlex.join(["akooc-hil", *words])


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def result_tables(scenario: Scenario, outcome: Outcome) -> dict[str, Any]:
    alone = outcome.droop_alone
    tables = {
        "format": FORMAT,
        "verdict": outcome.verdict,
        "error": outcome.error,
        "scenario": scenario.name,
        "date": now(),
        "plant": plant_words(scenario),
        "model": model_words(scenario),
        "device_under_test": device_under_test(outcome),
        "controller": outcome.controller,
        "outside": bool(outcome.outside),
        "real_devices": outcome.real_devices,
        "clock": outcome.clock,
        "seed": outcome.seed,
        "metrics": outcome.metrics,
        "checks": [asdict(check) for check in outcome.checks],
        "not_judged": outcome.not_judged,
        "droop_alone": alone and {"metrics": alone.metrics, "load_shedding": load_shedding(alone.trace)},
        "changes": [asdict(change) for change in outcome.changes],
        "load_shedding": load_shedding(outcome.trace),
        "timing": outcome.timing,
        "versions": versions(),
        "repeat": repeat_command(scenario, outcome),
        "files": run_files(scenario, outcome),
    }
    # In plain JSON types, which have no NaN.
    return json.loads(json.dumps(tables, default=np.generic.item), parse_constant=lambda _: None)


def load_shedding(trace: Trace) -> list[dict[str, Any]]:
    """Each time that a load's relay acted, and how much of that load was off from then on."""
    shed = plant_columns(trace, "shed_pct")
    return [
        {"time_s": float(trace.time_s[row]), "load": shed.names[k], "shed_pct": float(shed.values[row, k])}
        for row, k in np.argwhere(np.diff(shed.values, axis=0, prepend=0) > 0)
    ]


def run_files(scenario: Scenario, outcome: Outcome) -> dict[str, str]:
    """The scenario, its plant and the controller's site file, as TOML text by file name."""
    return {**scenario.files, **({f"{scenario.name}.site.toml": tomli_w.dumps(outcome.site)} if outcome.site else {})}


def write_trace(outcome: Outcome, file: TextIO) -> None:
    trace = outcome.trace
    groups: tuple[dict[str, Any], ...] = (
        {
            "frequency_hz": trace.frequency_hz,
            "voltage_pu": trace.voltage_pu,
            "p_kw": trace.p_kw,
            "q_kvar": trace.q_kvar,
        },
        {"p_set_kw": outcome.p_set_kw, "q_set_kvar": outcome.q_set_kvar, "running": trace.running},
    )
    columns = [("time_s", trace.time_s)] + [
        (f"{der}.{quantity}", values[:, index])
        for group in groups
        for index, der in enumerate(outcome.ders)
        for quantity, values in group.items()
    ]
    _write_columns(columns, file)


def write_plant(outcome: Outcome, file: TextIO) -> None:
    columns = [(name, values) for name, values in outcome.trace.plant.items() if name.endswith(_PLANT_QUANTITIES)]
    _write_columns([("time_s", outcome.trace.time_s), *columns], file)


def _write_columns(columns: list[tuple[str, Any]], file: TextIO) -> None:
    csv.writer(file, lineterminator="\n").writerow(inert(name) for name, _ in columns)
    for start in range(0, len(columns[0][1]), _ROWS_AT_ONCE):
        rows = np.column_stack([values[start : start + _ROWS_AT_ONCE] for _, values in columns])
        file.write((",".join(["%.8g"] * len(columns)) + "\n") * len(rows) % tuple(rows.ravel().tolist()))
