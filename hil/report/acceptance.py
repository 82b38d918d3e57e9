"""The acceptance report of a validation or a campaign: the record, the list of tests, the sign-off and the sheets.

All of it is drawn from the tables of result.json and the plots beside the runs' reports, so it is the same whether a
test ran here, on a cluster, or before the command was resumed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

from markupsafe import Markup

from hil.report import page
from hil.report.causes import by_cause
from hil.report.criteria import allowed, condensed, criteria_table, deciding, limit_words, measured
from hil.report.run import SIMULATION
from hil.verdict.outcome import Check

MAX_SHEETS = 200  # with more tests than this, only the worst failures get a sheet
MAX_FAILURES = 50  # that get a sheet then
MAX_LISTED = 2000
MAX_NAMES = 6  # under a finding, and in a line of the record

Tables = Mapping[str, Any]


def write_acceptance(tables: Tables, folder: Path, answer: Iterable[str], analysis: Iterable[str]) -> None:
    """`answer` leads the page, and `analysis` follows the list of tests."""
    runs = chosen = [run | {"number": number} for number, run in enumerate(tables["runs"], 1)]
    if len(runs) > MAX_SHEETS:  # the worst of each cause in turn
        chosen = [run for rank in zip_longest(*by_cause(runs)) for run in rank if run][:MAX_FAILURES]
    sheets = {run["number"]: _sheet(run, folder) for run in sorted(chosen, key=lambda run: run["number"])}
    rest = sorted((run for run in runs if run["number"] not in sheets), key=lambda run: run["verdict"] == "pass")
    form = page.render(
        "acceptance.html",
        tables=tables,
        date=_minute(tables["date"]),
        record=_record(tables),
        groups=[(group, _list(each)) for group, each in groupby(sheets.values(), lambda run: run.get("group", ""))],
        others=len(rest),
        listed=min(len(rest), MAX_LISTED),
        list_of_others=_list(rest[:MAX_LISTED]),
        analysis=analysis,
        sheets=sheets.values(),
        page=page,
    )
    page.write_page(folder / "report.html", f"Acceptance report: {tables['suite']}", [*answer, form])


def checks_of(run: Tables) -> list[Check]:
    return [Check(**check) for check in run["checks"]]


def named(result: Tables, text: str | None = None) -> str:
    text = text or result["name"]
    return page.link(text, result["report"]) if "report" in result else text


def first_few(names: Sequence[str]) -> list[str]:
    return [*names[:MAX_NAMES], *[f"and {len(names) - MAX_NAMES:,} more"] * (len(names) > MAX_NAMES)]


def remarks(run: Tables) -> Iterator[str]:
    """What a campaign found out about a failure."""
    if "fewest_faults" in run:
        left = [" at ".join(filter(None, (fault["kind"], fault.get("target")))) for fault in run["fewest_faults"]]
        yield f"It also fails with only: {', '.join(left)}." if left else "It also fails with none of its events."
    if "unavoidable" in run:
        since = f"from the event at {run['unavoidable']['at_s']:g} s"
        yield f"Unavoidable: it also does harm if the setpoints are frozen, or dropped to their fallback, {since}."


def _record(tables: Tables) -> Iterator[str]:
    def distinct(key: str) -> list[Any]:
        return list(dict.fromkeys(run[key] for run in tables["runs"] if key in run))

    def lines(texts: Sequence[str]) -> str:
        return Markup("<br>").join(first_few(texts))

    def span(values: Sequence[Any]) -> str:
        return " to ".join(map(str, dict.fromkeys((min(values), max(values))))) if values else ""

    ran, seeds = span([*map(_minute, distinct("date"))]), {"noise": span(distinct("seed"))} | tables["draws"]
    files = [f"{digest[:16]} {Path(path).name}" for path, digest in tables["files"].items()]
    versions = ", ".join(map(" ".join, tables["versions"].items()))
    facts = {
        "Date": _minute(tables["date"]) + page.note(ran and f"The tests ran at {ran}."),
        "Site": lines(distinct("plant") or [tables["suite"]]),
        "Plant model": lines(distinct("model")),
        "Site file": tables.get("site"),
        "Files, by SHA-256": lines(files) + page.note(f"Digest of all that the tests read: {tables['inputs'][:16]}"),
        "Device under test": lines(distinct("device_under_test") or ["None was run"]),
        "Seeds": "; ".join(f"{what} {seed}" for what, seed in seeds.items() if seed != ""),
        "Versions": versions + page.note(f"Digest of the source: {tables['code'][:16]}"),
    }
    yield page.facts(facts)
    yield page.folded(f"All {len(files):,} files", page.code("\n".join(files))) if files[MAX_NAMES:] else ""
    yield page.note(SIMULATION)


def _minute(date: str) -> str:
    return f"{date[:10]} {date[11:16]} UTC"


def _list(runs: Iterable[Tables]) -> str:
    rows = []
    for run in runs:
        check, number = None if run["error"] else deciding(checks_of(run)), run["number"]
        if "sheet_title" in run:
            test = page.tag("a", run["sheet_title"], href=f"#test-{number}")
        else:
            test = f"{number}. " + (named(run) + page.note(" ".join(run["procedure"][1:])))
        figures = [limit_words(check.name), measured(check), allowed(check)] if check else [run["error"] or "", "", ""]
        rows.append([page.badge(run["verdict"]) + page.note("known" * ("known_failure" in run)), test, *figures])
    return page.table(("Result", "Test", "Missed or nearest criterion", "Measured", "Allowed"), rows, (3, 4))


def _sheet(run: Tables, folder: Path) -> Tables:
    title = "; ".join(dict.fromkeys(filter(None, (run.get("description"), run["summary"])))) or run["name"]
    return {
        **run,
        "sheet_title": f"{run['number']}. {title}",
        "link": named(run),
        "criteria": criteria_table(condensed(checks_of(run)), run["verdict"]),
        "remarks": [*remarks(run), *(f"Not judged: {limit_words(name)}." for name in run.get("not_judged", ()))],
        "drawing": Markup((folder / run["plot"]).read_text("utf-8")) if "plot" in run else "",  # as `charts` drew it
    }
