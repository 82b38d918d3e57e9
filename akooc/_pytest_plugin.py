"""The `akooc_bench` fixture. pytest loads this wherever akooc is installed, so it imports the bench only when used."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.verdict.outcome import Outcome

_RUN_KEYS = ("controller", "options", "clock", "seed", "droop_alone")


@pytest.fixture
def akooc_bench(tmp_path: Path) -> Callable[..., Outcome]:
    """Run a scenario, and fail the test with the reasons and a report unless it passes or `check` is false.

    It takes the arguments of `akooc.bench.scenario` and the keywords of `akooc.bench.run`.
    """
    try:
        from akooc import bench as api
    except ImportError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None

    def run(based_on: str | Path | None = None, *, check: bool = True, **keys: Any) -> Outcome:
        how = {key: keys.pop(key) for key in _RUN_KEYS if key in keys}
        scenario = api.scenario(based_on, **keys)
        outcome = api.run(scenario, **how)
        if check and outcome.verdict != "pass":
            folder = tmp_path / scenario.name
            api.save(scenario, outcome, folder)
            reasons = [f"no verdict: {outcome.error}"] if outcome.error else map(str, outcome.failures)
            pytest.fail("\n".join([*reasons, f"report: {folder / 'report.html'}"]), pytrace=False)
        return outcome

    return run
