"""Batches of jobs in one folder: what its journal has is reused, and the rest is run."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError, LinkError
from edge.site.laws import is_own
from hil.campaign.cases import Case, code_digest, digest
from hil.campaign.journal import Journal, open_journal
from hil.campaign.junit import junit_xml
from hil.campaign.known import KnownFailure, counts_against, marked
from hil.campaign.pool import Pool
from hil.campaign.worker import Done, Result
from hil.run.results import FORMAT, now, versions
from hil.run.stopping import stop_signal, stops_deferred
from hil.run.unjudged import NOT_APPLICABLE

Progress = Callable[[Result, bool], None]  # a result, and whether it is from an earlier command


@dataclass(slots=True)
class Batches:
    journal: Journal
    pool: Pool
    progress: Progress
    fresh: bool
    known: Mapping[str, KnownFailure]
    resume: bool = False  # reuse even what rests on something that the bench cannot see change
    results: dict[str, Result] = field(default_factory=dict)
    skipped: dict[str, Result] = field(default_factory=dict)  # what turned out not to apply
    _unseen: bool = False  # some result rests on such a thing

    def complete(self, function: Callable[[Any], Done], jobs: Mapping[str, tuple[str, Any]], report: bool) -> None:
        """`jobs` has each one's key and argument, by name. With `report`, an earlier result must have one."""
        for name, (key, _) in jobs.items():
            earlier = None if self.fresh else self.journal.reusable(name, key)
            self._unseen |= bool(earlier and _rests_on_the_unseen(earlier))
            if earlier and ("report" in earlier or not report) and (self.resume or not self._unseen):
                self.note(earlier, True)
        for done in self.pool.run(function, [job for name, (_, job) in jobs.items() if name not in self.results]):
            self.note(self.journal.add(jobs[done.result["name"]][0], done), False)
            if stop_signal():
                raise KeyboardInterrupt

    def note(self, result: Result, earlier: bool) -> None:
        self._unseen |= _rests_on_the_unseen(result)
        if (error := result.get("error") or "").startswith(NOT_APPLICABLE):
            result = self.skipped[result["name"]] = {
                "name": result["name"],
                "summary": result["description"] or result["name"],
                "verdict": "skipped",
                "reason": error.removeprefix(NOT_APPLICABLE),
            }
        else:
            result = self.results[result["name"]] = marked(result, self.known)
        self.progress(result, earlier)

    def attempt(self, work: Callable[["Batches"], None], clock: str) -> str | None:
        """Says what cut the work short, if anything did. A run in real time in this process then keeps what it has."""
        try:
            with stops_deferred() if clock == "realtime" and self.pool.in_process else nullcontext():
                work(self)
        except KeyboardInterrupt:
            return "interrupted"
        except LinkError as broke:
            return str(broke)
        return None

    def tables(self, suite: str, command: str, cases: Iterable[Case], cut_short: str | None) -> dict[str, Any]:
        """What the result.json of a campaign and that of a validation share."""
        planned = [case for case in cases if case.name not in self.skipped]
        runs = [self.results[case.name] for case in planned if case.name in self.results]
        why = "the bench was stopped first" if cut_short else "the files and normal running must pass first"
        against = {result["verdict"]: result for result in reversed(self.results.values()) if counts_against(result)}
        verdict, error = "fail" if against else "pass", None
        if cut_short:
            verdict = "error"
            done = sum(run["verdict"] != "error" for run in runs)
            error = f"{cut_short}, with {done} of {len(planned)} runs done. The same command resumes it"
            error += ", with --resume" * (self._unseen and not self.resume)
        elif self.skipped and not any("seed" in run for run in runs):
            verdict, error = "error", "none of the tests applies"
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
            "inputs": digest([case.inputs for case in planned]),
            "draws": {},
            "counts": {"planned": len(planned), **counts},
            "runs": runs,
            "not_run": [
                {"name": c.name, "summary": c.summary, "reason": why} for c in planned if c.name not in self.results
            ],
            "not_applicable": [
                {key: each[key] for key in ("name", "summary", "reason")} for each in self.skipped.values()
            ],
        }


def _rests_on_the_unseen(result: Result) -> bool:
    """An outside controller, a real device or a user's law may have changed since, with no file to show it."""
    return bool(result.get("outside") or result.get("real_devices") or is_own(result.get("controller", "")))


@contextmanager
def batches_in(
    folder: Path, pool: Pool, progress: Progress, fresh: bool, known: Mapping[str, KnownFailure], resume: bool
) -> Iterator[Batches]:
    try:
        with pool, open_journal(folder) as journal:
            yield Batches(journal, pool, progress, fresh, known, resume)
    except OSError as refused:
        raise InputError(f"{refused.filename or folder}: {refused.strerror}") from None


def save_tables(tables: Mapping[str, Any], folder: Path) -> None:
    (folder / "result.json").write_text(json.dumps(tables, indent=1, allow_nan=False) + "\n", "utf-8")
    (folder / "junit.xml").write_bytes(junit_xml(tables))
