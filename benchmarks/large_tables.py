"""The CPU time and the memory that it takes to read two million rows: a load profile's, or a PMU's.

python benchmarks/large_tables.py [SPELLING...]
"""

import resource
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from firmware_bridge.pmu.saved import read_saved
from hil.plant.curves import read_curves
from hil.plant.elements import Load

ROWS = 2_000_000  # one for each second
SPELLINGS = {  # the header, the date and a row
    "iso": ("time,P (kW)", "%Y-%m-%d", "{day} {clock},{kw}.{watts:03}\n"),
    "unix": ("time,P (kW)", "", "{unix},{kw}.{watts:03}\n"),
    "german": ("Zeit;P (kW)", "%d.%m.%Y", "{day} {clock};{kw},{watts:03}5\r\n"),
    "american": ("Date,Time,P (kW)", "%m/%d/%Y", "{day},{clock},{kw}.{watts:03}\r\n"),
    "pmu": ("time,V mag,V ang,f", "", "{unix},230.{watts:03},{kw},50\n"),
}


def write(path: Path, header: str, date_layout: str, row: str) -> None:
    days = [(date(2024, 5, 1) + timedelta(k)).strftime(date_layout) for k in range(ROWS // 86400 + 1)]
    clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(86400)]
    with path.open("w", newline="") as file:
        file.write(header + "\n")
        for k in range(ROWS):
            cells = {"day": days[k // 86400], "clock": clocks[k % 86400], "kw": k % 97, "watts": k % 1000}
            file.write(row.format(unix=1_714_521_600 + k, **cells))


def measure(path: Path) -> None:
    load = Load(name="hall", bus="b", p_kw=1, profile={"file": path.name, "column": "P (kW)"})
    start_s = time.process_time()
    if path.stem == "pmu":
        rows = sum(1 for _ in read_saved(path, print))
    else:
        rows = read_curves([load], path)["hall"].time_s[-1] + 1
    cpu_s, peak_mb = time.process_time() - start_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6
    assert rows == ROWS
    print(f"{path.stem}: a file of {path.stat().st_size / 1e6:.0f} MB, {cpu_s:.1f} s of CPU, {peak_mb:.0f} MB at most")


def main(*arguments: str) -> None:
    if arguments[:1] == ("--measure",):
        measure(Path(arguments[1]))
        return
    for name in arguments or SPELLINGS:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, f"{name}.csv"), *SPELLINGS[name])
            subprocess.run([sys.executable, __file__, "--measure", path], check=True)  # so that the peak is its own


if __name__ == "__main__":
    main(*sys.argv[1:])
