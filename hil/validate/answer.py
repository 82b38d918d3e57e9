"""What a validation comes to, in the few sentences that lead its report and end its output."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from hil.report import page
from hil.report.acceptance import Tables
from hil.report.causes import by_cause
from hil.report.winner import against, listed, strongest
from hil.validate.derive import LOAD_STEP, NORMAL
from hil.validate.rivals import OWN, RIVALS

_ERRORS = {"frequency_hz": "steady_mean_frequency_error_hz", "voltage_pu": "steady_mean_voltage_error_pu"}


@dataclass(frozen=True, slots=True)
class Finding:
    title: str
    evidence: str
    change: str
    tests: tuple[str, ...] = ()  # the worst first
    fails: bool = True


def answer(tables: Tables) -> Tables:
    findings = (*_failures(tables), *_cautions(tables))
    held = [f"Restoring the {axis} is not judged, only harm to it. {why}." for axis, why in tables["held"].items()]
    return {
        "headline": _headline(tables, findings),
        "caveats": [*held, *_widened(tables), *tables["stand_ins"], *_left_out(tables)],  # what it does not show
        "tested": _tested(tables),
        "findings": [*map(asdict, findings)],  # the gravest first
        "margins": _margins(tables),
        "comparison": _comparison(tables),
    }


def _left_out(tables: Tables) -> Iterator[str]:
    if count := tables["skipped"]:
        yield f"Not tested: {count} test{'s' * (count > 1)} could not be played on the device under test."
    if tables["clock"] == "realtime" and not tables["partial"]:
        yield "Margins and the comparison with a tuned PI are left out in real time."
    if why := tables["unfinished"]:
        yield f"Margins and the comparison with a tuned PI: {why}. They cannot change the verdict."


def _widened(tables: Tables) -> Iterator[str]:
    alone = next((run.get("droop_alone") for run in tables["runs"] if run["name"] == LOAD_STEP), None)
    for limit, text in tables["limits"].get("widened", {}).items():
        if limit.partition("_")[0] in tables["held"]:
            continue
        error = alone and alone["metrics"].get(_ERRORS.get(limit))
        met = error is not None and error <= tables["limits"][limit]
        yield text + " Droop alone meets that limit too, so a pass does not show restoration." * met


def _headline(tables: Tables, findings: tuple[Finding, ...]) -> str:
    if tables["verdict"] == "error":
        return f"The validation is not complete: {tables['error']}."
    if tables["verdict"] == "fail":
        return f"Do not go to the field yet. {findings[0].title}."
    if tables["partial"]:
        return f"This is partial: {_passed(tables)}. Only a whole validation says whether to go to the field."
    accepted = sum("known_failure" in run for run in tables["runs"])
    but = f", with {accepted} accepted failure{'s' * (accepted > 1)}" if accepted else ""
    if tables["outside"]:
        return f"{tables['law']} passed every test that applies to it{but}."
    return f"Go to the field{but}: start with akooc check and shadow mode."


def _passed(tables: Tables) -> str:
    total, which = len(tables["runs"]), " that ran" * bool(tables["not_run"])
    return f"{tables['counts']['pass']} of the {total} test{'s' * (total != 1)}{which} passed"


def _tested(tables: Tables) -> str:
    site = f"the site file {tables['site']}" if tables["site"] else "the site file that follows from the plant"
    under = f", under {tables['law']}" + f" with {site}" * (not tables["outside"])
    text = f"{tables['suite']}: {tables['plant']}{under if tables['law'] else ''}."
    text += f" {_passed(tables)}."
    reasons = Counter(each["reason"] for each in tables["not_run"])
    return text + "".join(f" Not run: {count} ({reason})." for reason, count in reasons.items())


def _failures(tables: Tables) -> Iterator[Finding]:
    groups = by_cause(run for run in tables["runs"] if "known_failure" not in run)
    if groups and groups[0][0]["cause"]["kind"] == "site":  # then it explains the rest
        groups = [[run for group in groups for run in group]]
    for group in groups:
        worst, cause = group[0], group[0]["cause"]
        title, change, was_run = cause["title"], cause["change"], "report" in worst
        of_the_files = was_run and not (worst["outside"] or worst["real_devices"])  # the site file is what is on test
        if was_run and worst["group"] != NORMAL and cause["kind"] in ("weak", "collapse"):
            title += " after a disturbance"
            change += f" If the site sheds load then, give those loads their shedding, or add --accept {worst['name']}."
        elif of_the_files and (cause["kind"] == "harm" or re.search(r"\bsigns?\b", change)):
            change = _beyond_the_files(tables, worst["name"])
        evidence = f"{worst['summary']}. " * was_run + cause["evidence"]
        yield Finding(title, evidence, change, tuple(run["name"] for run in group))


def _beyond_the_files(tables: Tables, test: str) -> str:
    """In place of advice to check signs and scales, which have been compared with the plant's."""
    if differences := tables["differences"]:
        return f"{differences[0]['text']} {differences[0]['change']} If it still fails, it is the controller's doing."
    return (
        "The site file fits the plant, so this is the controller's doing. Stay in shadow mode and report it "
        f"or, if this cannot happen on your site, add --accept {test}."
    )


def _cautions(tables: Tables) -> Iterator[Finding]:
    for run in (run for run in tables["runs"] if "known_failure" in run):
        evidence = f"{run['summary']}. {run['cause']['evidence']}"
        yield Finding(f"Accepted: {run['cause']['title']}", evidence, run["cause"]["change"], (run["name"],), False)
    if mild := [each for each in tables["differences"] if not each["grave"]]:
        more = f" {len(mild) - 2} more are listed below." * (len(mild) > 2)
        evidence = " ".join(each["text"] for each in mild[:2]) + more
        yield Finding("The files differ", evidence, mild[0]["change"], fails=False)
    for margin in (margin for margin in tables["margins"] if margin["thin"]):
        evidence = f"{margin['title']}: it fails at {amount(margin, 'fails_at')}. {margin['cause']['evidence']}"
        yield Finding("A margin is thin", evidence, margin["change"], fails=False)


def amount(margin: Tables, key: str) -> str:
    return page.number(margin[key], margin["unit"], digits=3 if margin["unit"] == "kW" else 2)


def _margins(tables: Tables) -> str:
    words = {
        "step": "a load step of {}",
        "delay": "{} more delay",
        "lag": "{} more lag",
        "droop-high": "droops stated {} too high",
        "droop-low": "droops stated {} too low",
    }
    found = {margin["stress"]: margin for margin in tables["margins"]}
    parts = [
        text.format("at least " * (found[name]["fails_at"] is None) + amount(found[name], "passes_at"))
        for name, text in words.items()
        if name in found
    ]
    text = f"It stands, one at a time: {listed(parts)}." if parts else ""
    if cause := found.get("step", {}).get("cause"):
        text += f" What limits the step, at {amount(found['step'], 'fails_at')}: {cause['evidence']}"
    return text


def _comparison(tables: Tables) -> str:
    entries = {entry["law"]: entry for entry in tables["comparison"]}
    if OWN not in entries:
        return ""
    tuned, own = {law: entries[law]["metrics"] for law in RIVALS if law in entries}, entries[OWN]
    others = [entries[law] for law in ("none", *([strongest(tuned)] if tuned else ())) if law in entries]
    sentences = (against(own["label"], own["metrics"], other["label"], other["metrics"]) for other in others)
    return " ".join(re.sub("^a tuned", "A tuned", sentence) for sentence in sentences)
