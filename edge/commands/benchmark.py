"""`akooc benchmark`.

`akooc benchmark` needs no bench package and opens no device. It runs the controller's cycle in closed loop on a small
simulated grid, with PMU noise, load steps, and a sensor error for the law to learn. Its last line is the shortest
period that the board can hold. That is four times the cycle's p99: the rest is an allowance for decoding frames, Modbus
and the recorder, which it does not time. Run it on an idle board.

`--json` has `step_ms` (the law), `cycle_ms` and `paper_step_ms`, each with `median`, `p99`, `max` and `mean`;
`paper_ratio`, `learned_fraction`, `shortest_period_ms`, `ders`, `steps`, `format`, and `curve` if asked for.

`paper_ratio` is the mean step of `akooc-paper`, on the same data, over the default's. Above 16 DERs it is `null`.
"""

import json
import platform
from dataclasses import asdict
from typing import Annotated

import typer

from edge.benchmark.timing import HEADROOM, PAPER_MAX_DERS, Benchmark, Times, measure
from edge.site.file import MAX_DERS, Control

CURVE = (2, 4, 8, 16, 32, 64)
_ROW = "{:>4}  {:>24}  {:>24}  {:>8}  {:>11}  {:>6}"


def command(
    ders: Annotated[int, typer.Option(min=1, max=MAX_DERS, help="The number of DERs at the site.")] = 4,
    steps: Annotated[int, typer.Option(min=20, max=1_000_000, help="Steps to time.")] = 1000,
    curve: Annotated[bool, typer.Option("--curve", help="Also time 2, 4, 8, 16, 32 and 64 DERs.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Is this board fast enough? Times the controller on a simulated grid, and opens no device."""
    if not as_json:
        print(f"{platform.machine()}, Python {platform.python_version()}; {steps} steps; median / p99 / max in ms")
        print(_ROW.format("DERs", "Control law", "Whole cycle", "Learned", "akooc-paper", "Ratio"), flush=True)
    results = {}
    for count in sorted({ders, *(CURVE if curve else ())}):
        results[count] = measure(count, steps)
        if not as_json:
            print(_row(results[count]), flush=True)
    if as_json:
        more = {"curve": [asdict(result) for result in results.values()]} if curve else {}
        print(json.dumps({"format": 1, **asdict(results[ders]), **more}))
    else:
        print(_verdict(results[ders], max(results) > PAPER_MAX_DERS))


def _row(result: Benchmark) -> str:
    paper, learned = result.paper_step_ms, f"{100 * result.learned_fraction:.0f} %"
    against = (f"{paper.mean:.2f}", f"{result.paper_ratio:.1f}x") if paper else ("-", "-")
    return _ROW.format(result.ders, _times(result.step_ms), _times(result.cycle_ms), learned, *against)


def _times(times: Times) -> str:
    return f"{times.median:.3f} / {times.p99:.3f} / {times.max:.2f}"


def _verdict(result: Benchmark, paper_left_out: bool) -> str:
    default_ms = 1000 * Control().period_s
    enough = "fast enough" if result.shortest_period_ms <= default_ms else "TOO SLOW"
    lines = [
        "",
        "Learned: the steps in which the learned model was in use. Ratio: akooc-paper's mean step over the default's.",
        *([f"akooc-paper is timed up to {PAPER_MAX_DERS} DERs."] if paper_left_out else []),
        f"The period should be {HEADROOM} times the cycle's p99, to leave time for frames, Modbus and the recorder.",
        f"With {result.ders} DERs, this board is {enough} for the default period of {default_ms:g} ms.",
        f"Shortest period that it can hold: {result.shortest_period_ms} ms",
    ]
    return "\n".join(lines)
