"""Batches of jobs in one folder: what its journal has is reused, and the rest is run."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError, LinkError
from hil.campaign.cases import code_digest
from hil.campaign.journal import Journal, open_journal
from hil.campaign.junit import junit_xml
from hil.campaign.known import KnownFailure, counts_against, marked
from hil.campaign.pool import Pool
from hil.campaign.worker import Done, Result
from hil.run.results import FORMAT, now, versions

Progress = Callable[[Result, bool], None]  # a result, and whether it is from an earlier command


@dataclass(slots=True)
class Batches:
    journal: Journal
    pool: Pool
    progress: Progress
    fresh: bool
    known: Mapping[str, KnownFailure]
    results: dict[str, Result] = field(default_factory=dict)

    def complete(self, function: Callable[[Any], Done], jobs: Mapping[str, tuple[str, Any]], report: bool) -> None:
        """`jobs` has each one's key and argument, by name. With `report`, an earlier result must have one."""
        for name, (key, _) in jobs.items():
            earlier = None if self.fresh else self.journal.reusable(name, key)
            if earlier and ("report" in earlier or not report):
                self.note(earlier, True)
        for done in self.pool.run(function, [job for name, (_, job) in jobs.items() if name not in self.results]):
            self.note(self.journal.add(jobs[done.result["name"]][0], done), False)

    def note(self, result: Result, earlier: bool) -> None:
        self.results[result["name"]] = result = marked(result, self.known)
        self.progress(result, earlier)

    def attempt(self, work: Callable[["Batches"], None]) -> str | None:
        """Says what cut the work short, if anything did."""
        try:
            work(self)
        except KeyboardInterrupt:
            return "interrupted"
        except LinkError as broke:
            return str(broke)
        return None

    def tables(self, suite: str, command: str, planned: Collection[str], cut_short: str | None) -> dict[str, Any]:
        """What the result.json of a campaign and that of a validation share. `planned` has the runs' names."""
        runs = [self.results[name] for name in planned if name in self.results]
        against = {result["verdict"]: result for result in reversed(self.results.values()) if counts_against(result)}
        verdict, error = "fail" if against else "pass", None
        if cut_short:
            verdict = "error"
            error = f"{cut_short}, with {len(runs)} of {len(planned)} runs done. The same command resumes it"
        elif against.keys() == {"error"}:
            verdict, error = "error", f"{against['error']['name']}: {against['error'].get('error') or 'no verdict'}"
        counts = {each: sum(run["verdict"] == each for run in runs) for each in ("pass", "fail", "error")}
        return {
            "format": FORMAT,
            "verdict": verdict,
            "error": error,
            "suite": suite,
            "date": now(),
            "repeat": command,
            "versions": versions(),
            "code": code_digest(),
            "draws": {},
            "counts": {"planned": len(planned), **counts},
            "runs": runs,
        }


@contextmanager
def batches_in(
    folder: Path, pool: Pool, progress: Progress, fresh: bool, known: Mapping[str, KnownFailure]
) -> Iterator[Batches]:
    try:
        with pool, open_journal(folder) as journal:
            yield Batches(journal, pool, progress, fresh, known)
    except OSError as refused:
        raise InputError(f"{refused.filename or folder}: {refused.strerror}") from None


def save_tables(tables: Mapping[str, Any], folder: Path) -> None:
    (folder / "result.json").write_text(json.dumps(tables, indent=1, allow_nan=False) + "\n", "utf-8")
    (folder / "junit.xml").write_bytes(junit_xml(tables))
