"""`akooc-hil boundary`.

`akooc-hil boundary SCENARIO` raises one stress at a time until the scenario misses one of its `[limits]`. Its
`[[expect]]` tables are left out, since a degraded mode is the right answer to a stress.

- `delay` raises `inverters.delay_s`, from a write to its effect, from 0 to 2 s.
- `pmu-delay` raises `pmus.latency_s` from 0 to 2 s.
- `noise` raises `pmus.noise` from 0.001 to 0.25 pu.
- `loss` raises the share of all PMU frames that is lost, from 0 to 100 %.
- `KEY=FROM,TO` moves any number in the scenario, upwards or downwards.

The answer depends on the limits. To ask when control stops working, rather than when it gets slow, loosen them, as with
`--set limits.settling_s=3`.

The search doubles its step until a run fails, and then bisects to 4 %. It reports the worst of `--seeds` (3), the limit
that was missed, and the command that shows it. A narrow range that fails between two steps that pass is not seen. A key
that the scenario sets for a single DER keeps its value. The exit code is 1 if the scenario fails with no stress at all.
"""

import itertools
import json
import math
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.tables import Tables, parse_settings
from hil.campaign.boundary import STRESSES, Stress, find_boundary, setting
from hil.campaign.cases import Case, source_of
from hil.campaign.pool import Pool
from hil.campaign.progress import counting
from hil.commands.run import Cluster, Settings, Workers
from hil.scenario.file import load_scenario

_NAMED = {stress.name: stress for stress in STRESSES}


def command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a path.")],
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="STRESS", help=f"{', '.join(_NAMED)} (the default is all), or KEY=FROM,TO."),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="The answer is that of the worst seed.")] = 3,
    controller: Annotated[str | None, typer.Option(help="Default: the scenario's own.")] = None,
    settings: Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print what each seed found, as JSON.")] = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Find how much delay, noise or loss a scenario takes and still meets its limits."""
    stresses = list({stress.name: stress for stress in map(_stress, of or _NAMED)}.values())
    source, changed = source_of(load_scenario(scenario).path), parse_settings(settings or ())
    cases = [Case(source, changed, seed, controller) for seed in range(seeds)]
    base = cases[0].scenario()
    if not any(base.limits.model_dump().values()):
        raise InputError(f"{base.path}: it has no [limits] to miss; state some, or add --set limits.settling_s=1")
    for stress in stresses:
        for value in (stress.low, stress.high):
            stress.applied(cases[0], value).scenario()
    found = []
    with Pool(workers, cluster) as pool, counting(base.name, len(cases) * len(stresses)) as advance:
        for boundary in pool.run(_search, itertools.product(cases, stresses)):
            found.append(boundary)
            advance()
    found.sort(key=lambda boundary: (boundary["stress"], boundary["seed"]))
    if as_json:
        print(json.dumps({"format": 1, "scenario": base.name, "boundaries": found}, indent=1))
    else:
        for stress in stresses:
            _show(stress, [boundary for boundary in found if boundary["stress"] == stress.name])
    if any(boundary["verdict"] == "error" for boundary in found):
        raise typer.Exit(3)
    raise typer.Exit(1 if any(boundary["passes_at"] is None for boundary in found) else 0)


def _stress(text: str) -> Stress:
    if text in _NAMED:
        return _NAMED[text]
    key, _, ends = (part.strip() for part in text.partition("="))
    with suppress(ValueError):
        low, high = map(float, ends.split(","))
        if key and math.isfinite(high - low) and low != high:
            return Stress(key, low, high, "", partial(setting, key))
    hint = nearest(text, _NAMED) or f"; give {', '.join(_NAMED)}, or a range such as fault.load-step.p_kw=10,200"
    raise InputError(f"--of {text}: this is neither a stress nor a key with two different numbers{hint}")


def _search(job: tuple[Case, Stress]) -> Tables:
    found, failure = find_boundary(*job)
    outcome = failure and failure.outcome
    reason = outcome and (outcome.error or "; ".join(map(str, outcome.failures)))
    return found | {"verdict": outcome and outcome.verdict, "reason": reason}


def _show(stress: Stress, found: list[Tables]) -> None:
    def amount(value: float) -> str:
        return f"{100 * value:.3g} {stress.unit}" if "%" in stress.unit else f"{value:g} {stress.unit}".strip()

    ranked = sorted(found, key=lambda b: -1 if b["passes_at"] is None else abs(b["passes_at"] - stress.low))
    worst, best = ranked[0], ranked[-1]["passes_at"]
    if worst["passes_at"] is None:
        print(f"{stress.name}: does not pass even at {amount(stress.low)}")
    elif worst["fails_at"] is None:
        print(f"{stress.name}: takes {amount(stress.high)}, the most that was tried")
    else:
        spread = f" (the best seed takes {amount(best)})" if best and len(found) > 1 else ""
        print(f"{stress.name}: takes {amount(worst['passes_at'])}, not {amount(worst['fails_at'])}{spread}")
    if worst["repeat"]:
        print(f"  {worst['reason']}\n  {worst['repeat']}")
