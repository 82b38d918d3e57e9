"""A comparison as tables that fit 80 columns."""

import math
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from hil.compare.overall import OVERALL_COLUMNS, Overall
from hil.compare.runs import Entry
from hil.compare.summary import COLUMNS, RATIO_COLUMNS, Column, passes, ratio_text, spread, untuned_note, values, wins


def print_scenario(console: Console, entries: Sequence[Entry]) -> None:
    first, *others = entries
    count = len(first.runs)
    what = f"median of {count} seeds, ± half their range" if count > 1 else "one seed"
    console.print(Text(f"\n{first.scenario.name}: {what}", "bold"))
    table = _table([f"{column.title}\n{column.unit}".replace("Steady ", "Steady\n") for column in COLUMNS] + ["Pass"])
    for entry in entries:
        table.add_row(Text(entry.variant.label), *(_cell(entry, column) for column in COLUMNS), str(passes(entry)))
    console.print(table)
    if others:
        title = f"\n{first.variant.label} over each rival: below 1 is better (and the seeds of {count} that it wins)"
        console.print(Text(title, "bold"))
        table = _table([column.title for column in RATIO_COLUMNS])
        for other in others:
            cells = (f"{ratio_text(first, other, c.metric)} ({wins(first, other, c.metric)})" for c in RATIO_COLUMNS)
            table.add_row(Text(other.variant.label), *cells)
        console.print(table)
    if note := untuned_note(entries):
        console.print(Text(note, "yellow"))


def print_overall(console: Console, found: Overall) -> None:
    console.print(Text(f"\n{found.title}", "bold"))
    table = _table([column.title for column in OVERALL_COLUMNS])
    for row in found.rows:
        table.add_row(*map(Text, row))
    console.print(table)
    if found.notes:
        console.print(Text(found.notes, "yellow"))


def _table(titles: Sequence[str]) -> Table:
    table = Table(box=None, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column(overflow="fold")
    for title in titles:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def _cell(entry: Entry, column: Column) -> Text:
    found = spread(entry, column.metric)
    median = column.text(found.median)
    if math.isinf(found.low) or len(entry.runs) == 1:
        return Text(median)
    if math.isinf(found.high):
        return Text.assemble(median, (f"\n{sum(map(math.isinf, values(entry, column.metric)))} never", "dim"))
    decimals = len(median.partition(".")[2])
    return Text.assemble(median, (f"\n±{column.scale * (found.high - found.low) / 2:.{decimals}f}", "dim"))
