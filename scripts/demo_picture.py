"""Redraw docs/demo.png from the report that `akooc-hil demo` wrote: `python -m scripts.demo_picture [REPORT]`."""

import sys
from pathlib import Path

from tests.browser import open_page

# Keeps the frequency and the loads' voltages, each pair below its legend.
CUT_DOWN = """
const [ofInverters, ofLoads] = document.querySelectorAll(".charts");
ofInverters.replaceChildren(...[...ofInverters.children].slice(0, 2));
const parts = [ofInverters, ofLoads].flatMap(charts => [charts.previousElementSibling, charts]);
document.querySelector("main").replaceChildren(...parts);
document.querySelector("main").style.padding = "4px 12px";
"""

if __name__ == "__main__":
    with open_page(Path(sys.argv[1] if sys.argv[1:] else "out/demo/report.html")) as page:
        page.evaluate(f"() => {{{CUT_DOWN}}}")
        page.locator("main").screenshot(path=Path(__file__).parents[1] / "docs" / "demo.png")
