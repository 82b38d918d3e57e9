"""The tables of docs/comparison.md, as Markdown. With --update they replace those in the page.

All of them take about 14 minutes of CPU, shared among the cores. They are lockstep runs, so load does not change them.

Every law gets the same checked measurements, limits and supervisor. The rivals work within each island, take over
without a bump, ignore stand-ins for a missing PMU, and do not wind up. configs/tuning has their gains, and the commands
that found them; better ones may exist. On the feeder they were tuned for the paper's index. "Pass" counts the seeds
within the scenario's limits.

The page's "Harder cases" quotes the table `key-figures`, and --update does not rewrite it.

Name tables to make only those, as in `python benchmarks/comparison.py load-step`. Those that no page has are only
printed. The rivals have gains of their own for the stiff and the steep plant, and otherwise keep those of the load
step, as at a site that has changed. Ambient noise alone leaves the settling band, so settling means little there.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import hashlib
import math
import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median

from hil.campaign.pool import Pool
from hil.compare.runs import Entry, plan, run_all
from hil.compare.summary import COLUMNS, passes, spread
from hil.compare.variants import ABLATION, Variant, parse_variants
from hil.scenario.file import load_scenario, vary
from hil.scenario.gains import load_tuning, tuned_options
from hil.tuning.search import TUNABLE

PAGES = [Path(__file__).resolve().parents[1] / "docs" / name for name in ("comparison.md", "paper.md")]
STEP, FEEDER = "four-bus-load-step", "feeder-34-fault"
RIVALS = tuple(TUNABLE)
PRINTED = ("akooc-paper", "koopman-linear", "koopman-full")
# The paper has no supervisor, so its laws run without the guards that would slow or stop them.
UNGUARDED = {"site.safety.disabled_guards": ["rate-limit", "response", "oscillation", "islands", "overload"]}
CASES = {
    "120 ms delay": "four-bus-long-delay",
    "Currents 4 % low": "four-bus-sensor-bias",
    "Droop gains stated at half": "four-bus-droop-half",
    "Droop gains stated at double": "four-bus-droop-double",
    "Ambient noise 0.01": "four-bus-ambient",
    "Ambient noise 0.02": "four-bus-ambient-high",
    "No PMU at DER3": "four-bus-missing-pmu",
    "Stiff plant": "four-bus-stiff",
    "Steep plant": "four-bus-steep",
}
BY_METRIC = {column.metric: column for column in COLUMNS}
SETTLING, F_RMS, V_RMS, STEADY_F, STEADY_V, SHARING, LOADING, INDEX = BY_METRIC

Row = Sequence[str]


class Runs:
    """Makes each set of runs once, however many tables use it."""

    def __init__(self, pool: Pool, most_seeds: int, cache: Path | None) -> None:
        self._pool, self._most_seeds, self._cache = pool, most_seeds, cache
        self._made: dict[str, Entry] = {}

    def __call__(self, scenario: str, controller: str | Variant, seeds: int = 20, settings=None) -> Entry:
        variant = controller if isinstance(controller, Variant) else parse_variants([controller])[0]
        seeds = min(seeds, self._most_seeds)
        digest = hashlib.sha256(repr((variant.options, seeds, settings)).encode()).hexdigest()[:12]
        key = f"{variant.law}.{scenario}.{digest}"
        path = self._cache and self._cache / key
        if key not in self._made and path and path.exists():
            self._made[key] = pickle.loads(path.read_bytes())
        if key not in self._made:
            entries = plan([vary(load_scenario(scenario), settings or {})], [variant], None, None)
            self._made[key] = run_all(entries, range(seeds), self._pool)[0]
            if path:
                path.write_bytes(pickle.dumps(self._made[key]))
        return self._made[key]


def mid(entry: Entry, metric: str) -> float:
    return spread(entry, metric).median


def predicted(entry: Entry, key: str) -> float:
    return median(run.result["prediction"][key] for run in entry.runs)


def figures(labels: Row, rows: Iterable[tuple[Row, Entry]], metrics: Sequence[str], ranges: int = 0) -> Iterator[Row]:
    """Medians, with the lowest and highest seed for the first `ranges` metrics."""
    columns = [BY_METRIC[metric] for metric in metrics]
    yield [*labels, *(f"{column.title} ({column.unit})" for column in columns), "Pass"]
    for names, entry in rows:
        cells = []
        for place, column in enumerate(columns):
            found = spread(entry, column.metric)
            ends = f" ({column.text(found.low)}–{column.text(found.high)})"
            cells.append(column.text(found.median) + ends * (place < ranges and math.isfinite(found.low)))
        yield [*names, *cells, f"{passes(entry)}/{len(entry.runs)}"]


def key_figures(runs: Runs) -> Iterator[Row]:
    def row(case: str, what: str, value: float, unit: str = "") -> Row:
        return case, what, f"{value:.3g}{unit}"

    def against(case: str, scenario: str, metric: str, rivals: Sequence[str]) -> Row:
        best = min(rivals, key=lambda rival: mid(runs(scenario, rival), metric))
        ratio = mid(runs(scenario, "akooc"), metric) / mid(runs(scenario, best), metric)
        what = f"{BY_METRIC[metric].title} over `{best}`" + ", the best rival" * (len(rivals) > 1)
        return row(case, what, ratio)

    yield "Case", "Figure of `akooc`", "Measured"
    step = runs(STEP, "akooc")
    yield row("Load step", "Settling", mid(step, SETTLING), " s")
    yield from (against("", STEP, metric, ["pi"]) for metric in (SETTLING, F_RMS, V_RMS))
    yield from (against("", STEP, metric, ["pi-tracking"]) for metric in (F_RMS, V_RMS))
    yield row("", "Sharing error", 100 * mid(step, SHARING), " %")
    for case, scenario in list(CASES.items())[:4]:
        yield row(case, "Steady f", 1000 * mid(runs(scenario, "akooc"), STEADY_F), " mHz")
        yield row("", "Steady V", 100 * mid(runs(scenario, "akooc"), STEADY_V), " %")
        if scenario.endswith("bias"):
            yield from (against("", scenario, metric, ["tracking"]) for metric in (STEADY_F, STEADY_V))
    for case, scenario in list(CASES.items())[4:6]:
        yield against(case, scenario, F_RMS, [*RIVALS, "tracking", "koopman-linear"])
        yield against("", scenario, V_RMS, [*RIVALS, "tracking", "koopman-linear"])
        ours = runs(scenario, "akooc")
        yield row("", 'Prediction error over "no change"', predicted(ours, "mean") / predicted(ours, "no_change_mean"))
    stiff = runs("four-bus-stiff", "akooc")
    yield row("Stiff plant", "Highest steady loading", 100 * mid(stiff, "steady_loading_pu"), " %")
    yield row("", "Error of the mean voltage", 100 * mid(stiff, "steady_mean_voltage_error_pu"), " %")
    feeder = runs(FEEDER, "akooc")
    yield row("34-bus feeder", "Seeds that fail the scenario", len(feeder.runs) - passes(feeder))
    yield from (against("", FEEDER, INDEX, [rival]) for rival in ("pi-tracking", "consensus"))


def load_step(runs: Runs) -> Iterator[Row]:
    rows = [([f"`{law}`"], runs(STEP, law)) for law in ("akooc", *RIVALS, "tracking", "none")]
    return figures(["Controller"], rows, [SETTLING, F_RMS, V_RMS, STEADY_F, STEADY_V, SHARING], ranges=3)


def other_cases(runs: Runs) -> Iterator[Row]:
    rows = [
        ([case * (law == "akooc"), f"`{law}`"], runs(scenario, law))
        for case, scenario in CASES.items()
        if "Droop" not in case
        for law in ("akooc", *RIVALS)
    ]
    retuned = Variant("pi", "pi", load_tuning(Path(__file__).with_name("long-delay.tuning.toml")).options("pi"))
    rows.insert(2, (["", "`pi`, tuned for this delay"], runs(CASES["120 ms delay"], retuned)))
    return figures(["Case", "Controller"], rows, [SETTLING, F_RMS, V_RMS, STEADY_F, STEADY_V, LOADING])


def feeder(runs: Runs) -> Iterator[Row]:
    rows = [([f"`{law}`"], runs(FEEDER, law)) for law in ("akooc", *RIVALS)]
    rows += [([f"`{law}`"], runs(FEEDER, law, 5)) for law in ("tracking", "none")]
    return figures(["Controller"], rows, [INDEX, STEADY_F, STEADY_V, LOADING], ranges=1)


def gains(_: Runs) -> Iterator[Row]:
    plants = ("four-bus", "four-bus-stiff", "four-bus-steep", "feeder-34")
    yield "Law", "Option", *(f"`{plant}`" for plant in plants)
    for law, settings in TUNABLE.items():
        for place, name in enumerate(settings.model_fields):
            yield f"`{law}`" * (place == 0), f"`{name}`", *(f"{tuned_options(p, law)[name]:g}" for p in plants)


def readings(runs: Runs) -> Iterator[Row]:
    listed = [f"window={window}" for window in (10, 20, 40, 80)]
    listed += [f"angle={angle}" for angle in ("relative", "window", "leaky", "step")]
    listed += ["window=40,angle=leaky", "baseline=inverter", "window=40,baseline=inverter"]
    rows = []
    for options in listed:
        settings = {**UNGUARDED, "inverters.adds_own_power": "inverter" in options}
        rows.append(([f"`{options}`"], runs(STEP, f"akooc-paper:{options}", 5, settings)))
    rows.append((["As printed, on `four-bus-steep`"], runs("four-bus-steep", "akooc-paper", 5, UNGUARDED)))
    for law in PRINTED[1:]:
        rows.append(([f"`{law}:window=40`"], runs(STEP, f"{law}:window=40", 5, UNGUARDED)))
    header, *cells = figures(["Reading"], rows, [SETTLING, STEADY_F, STEADY_V, SHARING, LOADING])
    yield *header[:-1], 'Prediction over "no change"', header[-1]
    for line, (_, entry) in zip(cells, rows, strict=True):
        yield *line[:-1], f"{predicted(entry, 'median') / predicted(entry, 'no_change_median'):.2f}", line[-1]


def ablation(runs: Runs) -> Iterator[Row]:
    cases = {"Load step": STEP, **{case: CASES[case] for case in ("Currents 4 % low", "Ambient noise 0.01")}}
    rows = [
        ([case * (variant is ABLATION[0]), variant.label], runs(scenario, variant, 3 if scenario == FEEDER else 10))
        for case, scenario in {**cases, "34-bus feeder": FEEDER}.items()
        for variant in ABLATION[:-1]
    ]
    return figures(["Case", "Variant"], rows, [F_RMS, V_RMS, STEADY_F, STEADY_V, INDEX])


OF_COMPARISON = (key_figures, load_step, other_cases, feeder, gains)
OF_PAPER = (readings, ablation)
TABLES = {table.__name__.replace("_", "-"): table for table in (*OF_COMPARISON, *OF_PAPER)}


def markdown(rows: Iterable[Row]) -> str:
    header, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def update(name: str, text: str) -> None:
    """Replace the table that follows `<!-- table: NAME -->`."""
    for page in PAGES:
        marked = re.compile(rf"(<!-- table: {name} -->\n\n)(\|.*\n)+")
        page.write_text(marked.sub(lambda found: found[1] + text, page.read_text("utf-8")), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: all of {', '.join(TABLES)}")
    parser.add_argument("--update", action="store_true", help="write the tables into the pages")
    parser.add_argument("--seeds", type=int, default=20, help="at most this many, for a quick look")
    parser.add_argument("--workers", type=int)
    parser.add_argument(
        "--cache", type=Path, help="keep the runs in this folder and reuse them; empty it after a change"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is named {min(unknown)}")
    if arguments.cache:
        arguments.cache.mkdir(parents=True, exist_ok=True)
    with Pool(arguments.workers) as pool:
        runs = Runs(pool, arguments.seeds, arguments.cache)
        for name in arguments.tables or TABLES:
            text = markdown(TABLES[name](runs))
            print(f"## {name}\n\n{text}", flush=True)
            if arguments.update:
                update(name, text)


if __name__ == "__main__":
    main()
