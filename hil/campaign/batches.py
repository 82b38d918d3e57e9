"""A batch of jobs in one folder: what its journal has is reused, and the rest is run."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError, LinkError
from edge.site.laws import is_own
from hil.campaign.cases import Case, code_digest, digest
from hil.campaign.journal import open_journal
from hil.campaign.junit import junit_xml
from hil.campaign.known import KnownFailure, counts_against, marked
from hil.campaign.pool import Pool
from hil.campaign.worker import Done, Result
from hil.run.results import FORMAT, now, versions
from hil.run.stopping import stop_signal, stops_deferred
from hil.run.unjudged import NOT_APPLICABLE

Progress = Callable[[Result, bool], None]  # a result, and whether it is from an earlier command


@dataclass(frozen=True, slots=True)
class Job:
    name: str  # unique in its batch
    key: str  # changes with anything that could change its result
    work: Callable[[], Done]

    def run(self) -> tuple[str, Done]:
        done = self.work()
        return self.key, Done({"name": self.name} | done.result, done.files)


@dataclass
class Batch:
    folder: Path
    command: str  # as typed, for the record
    pool: Pool
    known: Mapping[str, KnownFailure]
    fresh: bool = False
    resume: bool = False  # reuse even what rests on something that the bench cannot see change
    results: dict[str, Result] = field(default_factory=dict)
    skipped: dict[str, Result] = field(default_factory=dict)  # what turned out not to apply
    cut_short: str | None = None  # why the work ended early
    _unseen: bool = False  # some result rests on such a thing

    @contextmanager
    def opened(self) -> Iterator[None]:
        try:
            with self.pool, open_journal(self.folder) as self._journal:
                yield
        except OSError as refused:
            raise InputError(f"{refused.filename or self.folder}: {refused.strerror}") from None

    @contextmanager
    def working(self, progress: Progress, clock: str) -> Iterator[None]:
        """Notes what cuts the work short. A run in real time in this process then keeps what it has."""
        self._progress = progress
        try:
            with stops_deferred() if clock == "realtime" and not self.pool.executor else nullcontext():
                yield
        except KeyboardInterrupt:
            self.cut_short = "interrupted"
        except LinkError as broke:
            self.cut_short = str(broke)

    def complete(self, jobs: Sequence[Job], report: bool = False) -> None:
        """With `report`, an earlier result must have one."""
        for job in jobs:
            earlier = None if self.fresh else self._journal.reusable(job.name, job.key)
            self._unseen |= bool(earlier and _rests_on_the_unseen(earlier))
            if earlier and ("report" in earlier or not report) and (self.resume or not self._unseen):
                self.note(earlier, True)
        for key, done in self.pool.run(Job.run, [job for job in jobs if job.name not in self.results]):
            self.note(self._journal.add(key, done))
            if stop_signal():
                raise KeyboardInterrupt

    def note(self, result: Result, earlier: bool = False) -> None:
        self._unseen |= _rests_on_the_unseen(result)
        name, error = result["name"], result.get("error") or ""
        if error.startswith(NOT_APPLICABLE):
            self.skipped[name] = not_tested(name, result["description"] or name, error.removeprefix(NOT_APPLICABLE))
            self._progress(self.skipped[name] | {"verdict": "skipped"}, earlier)
        else:
            self.results[name] = marked(result, self.known)
            self._progress(self.results[name], earlier)

    def tables(self, suite: str, cases: Sequence[Case]) -> dict[str, Any]:
        """What the result.json of a campaign and that of a validation share."""
        planned = [case for case in cases if case.name not in self.skipped]
        runs = [self.results[case.name] for case in planned if case.name in self.results]
        counts = {each: sum(run["verdict"] == each for run in runs) for each in ("pass", "fail", "error")}
        against, error = [*filter(counts_against, self.results.values())], None
        if self.cut_short:
            error = f"{self.cut_short}, with {len(runs) - counts['error']} of {len(planned)} runs done. "
            error += "The same command resumes it" + ", with --resume" * (self._unseen and not self.resume)
        elif self.skipped and not any("seed" in run for run in runs):
            error = "none of the tests applies"
        elif {result["verdict"] for result in against} == {"error"}:
            error = f"{against[0]['name']}: {against[0]['error']}"
        why = "the bench was stopped first" if self.cut_short else "the files and normal running must pass first"
        return {
            "format": FORMAT,
            "verdict": "error" if error else "fail" if against else "pass",
            "error": error,
            "suite": suite,
            "date": now(),
            "repeat": self.command,
            "versions": versions(),
            "code": code_digest(),
            "inputs": digest([case.inputs for case in planned]),
            "draws": {},
            "counts": {"planned": len(planned), **counts},
            "runs": runs,
            "not_run": [not_tested(case.name, case.summary, why) for case in planned if case.name not in self.results],
            "not_applicable": [*self.skipped.values()],
        }

    def save(self, tables: Mapping[str, Any]) -> None:
        (self.folder / "result.json").write_text(json.dumps(tables, indent=1, allow_nan=False) + "\n", "utf-8")
        (self.folder / "junit.xml").write_bytes(junit_xml(tables))


def not_tested(name: str, summary: str, reason: str) -> Result:
    return {"name": name, "summary": summary, "reason": reason}


def _rests_on_the_unseen(result: Result) -> bool:
    """An outside controller, a real device or a user's law may have changed since, with no file to show it."""
    return bool(result.get("outside") or result.get("real_devices") or is_own(result.get("controller", "")))
