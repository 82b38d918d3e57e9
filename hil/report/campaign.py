"""The report of a campaign, drawn from the tables of its result.json."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from hil.report import page
from hil.report.acceptance import Tables, checks_of, first_few, named, write_acceptance
from hil.report.causes import by_cause
from hil.report.criteria import allowed, is_idle, limit_words, margin, measured, shortened
from hil.verdict.outcome import Check, Verdict

MAX_SHARED_LIMITS = 30


def write_summary(tables: Tables, folder: Path) -> None:
    write_acceptance(tables, folder, _answer(tables), (_guards(tables), _shared_limits(tables)))


def headline(tables: Tables) -> str:
    counts, guards = tables["counts"], tables["guards"]
    parts = [f"{counts['pass']:,} of {counts['planned']:,} runs passed"]
    parts += [f"{counts[v]:,} {words}" for v, words in (("fail", "failed"), ("error", "had no verdict")) if counts[v]]
    text = ", ".join(parts) + "."
    if known := sum("known_failure" in run for run in tables["runs"]):
        text += f" Of the failures, {known:,} {'is' if known == 1 else 'are'} listed as known."
    if count := sum("unavoidable" in run for run in tables["runs"]):
        text += f" {count:,} of the failures {'is' if count == 1 else 'are'} unavoidable."
    if fixed := [run["name"] for run in tables["runs"] if "fixed" in run]:
        text += f" Listed as known failures, but now passing: {', '.join(fixed)}."
    if skipped := len(tables["not_applicable"]):
        text += f" {skipped:,} more {'does' if skipped == 1 else 'do'} not apply."
    if guards:
        noticed = sum(guard["verdict"] == "pass" for guard in guards)
        text += f" The suite noticed the loss of {noticed} of {len(guards)} guards."
    unfinished = tables["error"] and not tables["error"].startswith(tuple(f"{run['name']}: " for run in tables["runs"]))
    return f"{text} Cut short: {tables['error']}." if unfinished else text


def reasons(result: Tables) -> list[str]:
    """Why a run, or the search for a guard's scenario, did not pass."""
    if "guard" in result:
        return [f"none of {result['tried']} runs fails with the guard '{result['guard']}' switched off"]
    return [result["error"]] if result["error"] else [shortened(str(c)) for c in checks_of(result) if not c.passed]


def _answer(tables: Tables) -> Iterator[str]:
    """One finding for each cause, by its worst run. Known failures come last, and apart."""
    yield page.banner(tables["verdict"], headline(tables))
    yield page.paragraph(tables["description"])
    for known in (False, True):
        for group in by_cause(run for run in tables["runs"] if ("known_failure" in run) == known):
            worst, cause = group[0], group[0]["cause"]
            title = f"{'Known: ' * known}{cause['title']} ({len(group):,} run{'s' * (len(group) > 1)})"
            evidence = f"{'At worst, in' if group[1:] else 'In'} {worst['name']}: {cause['evidence']}"
            tone: Verdict = "error" if known else worst["verdict"]
            yield page.finding(tone, title, evidence, cause["change"], first_few([*map(named, group)]))


def _guards(tables: Tables) -> str:
    rows = []
    for guard in tables["guards"]:
        found = named(guard, run["name"]) + page.note(reasons(run)[0]) if (run := guard["run"]) else reasons(guard)[0]
        rows.append((page.badge(guard["verdict"]), guard["guard"], found))
    table = page.table(("Result", "Guard", "First run to fail"), rows)
    about = "A guard passes if a run that passes with it fails without it."
    return page.section("With each guard switched off", table, about=about)


def _shared_limits(tables: Tables) -> str:
    """For each limit that several runs share, how its value is spread and which run came off worst."""
    by_limit = defaultdict[tuple[str, float | None, float | None], list[tuple[float, Check, Tables]]](list)
    for run in (run for run in tables["runs"] if run["verdict"] != "error"):
        for check in (check for check in checks_of(run) if (check.low, check.high) != (None, None)):
            room = margin(check)
            by_limit[check.name, check.low, check.high].append((-math.inf if room is None else room, check, run))
    rows = []
    for found in sorted(by_limit.values(), key=len, reverse=True)[:MAX_SHARED_LIMITS]:
        if len(found) > 1 and not all(is_idle(check) for _, check, _ in found):
            found.sort(key=lambda entry: entry[0])
            (least, worst, run), (_, median, _) = found[0], found[(len(found) - 1) // 2]
            where = page.note(f"{len(found):,} runs" + ("; worst: " + named(run) if least < found[-1][0] else ""))
            rows.append((limit_words(worst.name) + where, allowed(worst), measured(median), measured(worst)))
    table = page.table(("Limit", "Allowed", "Median", "Worst"), rows, (1, 2, 3), stacked=True)
    about = "Those that every run meets with a value of zero are left out."
    return page.section("Limits that runs share", table, about=about)
