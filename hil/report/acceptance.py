"""What the reports of a validation and of a campaign share: the record, the list of tests, the sign-off, the sheets.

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
from hil.report.criteria import condensed, criteria_table, deciding
from hil.report.run import SIMULATION, procedure_blocks, repeat_blocks
from hil.report.words import allowed, limit_words, measured
from hil.verdict.outcome import Check

MAX_SHEETS = 200  # with more tests than this, only the worst failures get a sheet
MAX_FAILURES = 50  # that get a sheet then
MAX_LISTED = 2000
MAX_NAMES = 6  # under a finding, and in a line of the record

Tables = Mapping[str, Any]


def write_acceptance(tables: Tables, folder: Path, answer: Iterable[str], analysis: Iterable[str]) -> None:
    """`answer` leads the page, and `analysis` follows the list of tests."""
    numbers = {run["name"]: number for number, run in enumerate(tables["runs"], 1)}
    chosen = _with_sheets(tables["runs"])
    sheets = [_sheet(run, numbers[run["name"]], folder) for run in tables["runs"] if run["name"] in chosen]
    blocks = [*answer, *_record(tables), *_list(tables, numbers, chosen), *analysis, *_not_tested(tables)]
    blocks += [*repeat_blocks(tables["repeat"]), _sign_off(tables)]
    if sheets:
        marks = "Plots show the plant's true values. Numbers mark the steps, and the bar is the controller's mode."
        blocks += [page.heading("Test sheets"), page.note(marks), *sheets]
    page.write_page(folder / "report.html", f"Acceptance report: {tables['suite']}", blocks)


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

    times = sorted({_minute(date) for date in distinct("date")})
    seeds = {"noise": page.span(distinct("seed"))} | tables["draws"]
    files = [f"{digest[:16]} {Path(path).name}" for path, digest in tables["files"].items()]
    facts = {
        "Date": _minute(tables["date"]) + page.note((times and f"The tests ran at {page.span(times)}.") or ""),
        "Site": lines(distinct("plant") or [tables["suite"]]),
        "Plant model": lines(distinct("model")),
        "Site file": tables.get("site"),
        "Files, by SHA-256": lines(files) + page.note(f"Digest of all that the tests read: {tables['inputs'][:16]}"),
        "Device under test": lines(distinct("device_under_test") or ["None was run"]),
        "Seeds": "; ".join(f"{what} {seed}" for what, seed in seeds.items() if seed != ""),
        "Versions": page.versions(tables["versions"]) + page.note(f"Digest of the source: {tables['code'][:16]}"),
    }
    yield page.heading("What was tested")
    yield page.facts(facts)
    if len(files) > MAX_NAMES:
        yield page.folded(f"All {len(files):,} files", page.code("\n".join(files)))
    yield page.note(SIMULATION)


def _sign_off(tables: Tables) -> str:
    verdict, missing = tables["verdict"], len(tables["not_run"])
    scope = f"It is partial: it leaves out {missing:,} of the {missing + len(tables['runs']):,} tests." * bool(missing)
    badge = page.badge("error", "Partial pass") if missing and verdict == "pass" else page.badge(verdict)
    return page.render("sign.html", date=_minute(tables["date"]), badge=badge, scope=scope)


def _minute(date: str) -> str:
    return f"{date[:10]} {date[11:16]} UTC"


def _with_sheets(runs: Sequence[Tables]) -> set[str]:
    """Of many, the worst of each cause in turn."""
    if len(runs) > MAX_SHEETS:
        runs = [run for rank in zip_longest(*by_cause(runs)) for run in rank if run][:MAX_FAILURES]
    return {run["name"] for run in runs}


def _title(run: Tables) -> str:
    return "; ".join(dict.fromkeys(filter(None, (run.get("description"), run["summary"])))) or run["name"]


def _list(tables: Tables, numbers: Mapping[str, int], sheets: set[str]) -> Iterator[str]:
    def row(run: Tables) -> list[str]:
        name, check = run["name"], None if run["error"] else deciding([Check(**check) for check in run["checks"]])
        if name in sheets:
            test = page.jump(f"{numbers[name]}. {_title(run)}", f"test-{numbers[name]}")
        else:
            test = f"{numbers[name]}. " + named(run) + page.note(" ".join(run["procedure"][1:]))
        figures = [limit_words(check.name), measured(check), allowed(check)] if check else [run["error"] or "", "", ""]
        return [page.badge(run["verdict"]) + page.note("known" * ("known_failure" in run)), test, *figures]

    def table(runs: Iterable[Tables]) -> str:
        header = ("Result", "Test", "Missed or nearest criterion", "Measured", "Allowed")
        return page.table(header, map(row, runs), numeric=(3, 4))

    runs = tables["runs"]
    if runs:
        yield page.heading("Tests")
    if len(runs) <= MAX_SHEETS:
        for group, members in groupby(runs, lambda run: run.get("group", "")):
            yield page.subheading(group) + table(members)
        return
    yield page.paragraph(
        f"Of {len(runs):,} tests, {len(sheets)} have a sheet: the worst failures of each cause. "
        "result.json has the procedure, criteria, values and command of every test."
    )
    if sheets:
        yield table(run for run in runs if run["name"] in sheets)
    rest = sorted((run for run in runs if run["name"] not in sheets), key=lambda run: run["verdict"] == "pass")
    which = f"{MAX_LISTED:,} of the" if len(rest) > MAX_LISTED else "The"
    yield page.folded(f"{which} other {len(rest):,} tests", table(rest[:MAX_LISTED]))


def _not_tested(tables: Tables) -> Iterator[str]:
    if skipped := [*tables["not_run"], *tables["not_applicable"]]:
        rows = [
            (": ".join(dict.fromkeys((each["name"], each.get("summary") or each["name"]))), each["reason"])
            for each in skipped[:MAX_SHEETS]
        ]
        yield page.heading("Not tested")
        yield page.table(("Test", "Why not"), rows)
        yield page.note(f"result.json has all {len(skipped):,}." * (len(skipped) > MAX_SHEETS))


def _sheet(run: Tables, number: int, folder: Path) -> str:
    about = [named(run)]
    if "seed" in run:  # it was run, and not just read from the files
        about += [f"seed {run['seed']}", f"plant {run['plant'].partition(': ')[0]}", run["model"]]
        about.append(f"controller {run['controller']}")
    about += [page.link("trace.csv", run["trace"])] if "trace" in run else []
    blocks = [page.note(Markup(" · ").join(about)), *procedure_blocks(run.get("procedure", ["Examine the files."]))]
    if run["checks"]:
        blocks.append(criteria_table(condensed([Check(**check) for check in run["checks"]]), run["verdict"]))
    notes = [run["error"], *remarks(run)]
    notes += [f"Not judged: {limit_words(name)}." for name in run.get("not_judged", ())]
    notes += [f"A known failure: {run['known_failure']}"] if "known_failure" in run else []
    blocks += map(page.paragraph, filter(None, notes))
    if "scenario_file" in run:
        link = page.link("scenario file", run["scenario_file"])
        blocks.append(page.paragraph("The command below repeats that shorter case, as does its ", link, "."))
    if "plot" in run:
        blocks.append(Markup((folder / run["plot"]).read_text("utf-8")))  # as `charts` drew it
    elif run["verdict"] == "pass" and "seed" in run:
        blocks.append(page.note("It has no plot. --reports all draws one."))
    blocks += [page.code(run["repeat"])] if "repeat" in run else []
    return page.render("sheet.html", number=number, title=_title(run), badge=page.badge(run["verdict"]), blocks=blocks)
