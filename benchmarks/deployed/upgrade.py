"""Upgrade an install in place, with its site file, orders, saved model and recordings, roll it back, and upgrade again.

python benchmarks/deployed/upgrade.py [OLD [NEW]]

OLD and NEW are git revisions: 0.2.0 and HEAD. Needs git and a package index, but not root.
"""

import csv
import gzip
import json
import re
import sys
import time
import zipfile

from stand import INSTALLED, SCRATCH, bench, bundle, check, controller, finish, fresh, run

LAST_RELEASE = "688bd6c"
PACKAGES = ("akooc", "configs", "edge", "firmware_bridge", "hil")
PROBE_S = 15.0  # so that the old release has learned something to save
WHERE = "import edge, firmware_bridge, json; print(json.dumps([edge.__file__, firmware_bridge.__file__]))"


class Board:
    def __init__(self, folder):
        self.folder, self.venv, self.site = folder, folder / "venv", folder / "site.toml"
        run(sys.executable, "-m", "venv", self.venv)

    def akooc(self, *arguments):
        return run(self.venv / "bin/akooc", *arguments, check=False, env=INSTALLED, cwd=self.folder)

    def install(self, wheel):
        """By the manual's command. Python compiles the modules as it runs them, so pip has no list of those files."""
        options = ["--no-index", "--no-compile", "--find-links", SCRATCH / "packages"]
        run(self.venv / "bin/pip", "install", *options, "-r", wheel.with_name("requirements.txt"), wheel, env=INSTALLED)
        root = next(self.venv.glob("lib/*/site-packages"))
        with zipfile.ZipFile(wheel) as archive:
            wanted = {name: archive.read(name) for name in archive.namelist() if name.startswith(_folders())}
        files = [path for package in PACKAGES for path in (root / package).rglob("*") if path.is_file()]
        found = {str(path.relative_to(root)): path.read_bytes() for path in files}
        wrong = sorted(name for name in wanted | found if wanted.get(name) != found.get(name))
        check(not wrong, f"the install holds the files of {wheel.name} and no other {wrong[:3] or ''}")
        if wrong:
            finish()

    def control(self, name, *orders, mode="control", duration_s=2):
        """Run for a while and stop. Returns the orders that stood at the start, and the events."""
        with controller([self.venv / "bin/akooc"], self.site, self.folder / f"{name}.log", env=INSTALLED) as running:
            process, log = running
            check(log.reaches(mode), f"it reaches the mode {mode}")
            stood = {change["name"]: change["detail"].partition(",")[0] for change in log.changes("order")}
            if orders:
                check(self.akooc("set", self.site, *orders).returncode == 0, "it takes orders")
            time.sleep(duration_s)
            process.terminate()
            check(process.wait(30) == 0, "it stops cleanly")
            doubts = [event for event in log.raised() if event.startswith("orders")]
            check(not doubts and "warning:" not in log.path.read_text(), "it finds no fault with what was kept")
            return stood, log.raised()

    def saved_model(self):
        return next((json.loads(path.read_text())["known"] for path in self.folder.glob("*.model.json")), None)

    def recordings(self):
        return {path: path.read_bytes() for path in sorted((self.folder / "recordings").iterdir())}

    def measurements(self, recording):
        """The time of each cycle, as this release reads it."""
        (table := self.folder / "replay.csv").unlink(missing_ok=True)
        self.akooc("replay", recording, "--csv", table)
        return [row[0] for row in csv.reader(table.read_text().splitlines()[1:])] if table.exists() else []


def _folders():
    return tuple(f"{package}/" for package in PACKAGES)


def main(old_revision=LAST_RELEASE, new_revision="HEAD"):
    folder = fresh("upgrade")
    old, new, board = bundle(folder / "old", old_revision), bundle(folder / "new", new_revision), Board(folder)
    with bench(folder / "bench", 600, "--pmu-port", "0", "--modbus-port", "0") as served:
        # The old release knows neither of these keys. The upgrade adds the one that docs/upgrading.md asks for.
        listed = re.sub(r"refresh_s = .*\n", "", served.site) + "\n[recorder]\n"
        unlisted = listed.replace("all_sources_listed = true\n", "")
        print("The old release")
        board.install(old)
        board.site.write_text(unlisted.replace("[control.options]\n", "[control.options]\nprobe = true\n"))
        orders = {"frequency_hz": "60.05", "der.DER2.share": "1.2"}
        board.control("old", *(f"{key}={value}" for key, value in orders.items()), duration_s=PROBE_S)
        before, learned = board.recordings(), board.saved_model()
        check(learned, "it has saved what it learned")
        cycles = board.measurements(first := next(iter(before)))

        print("Upgraded, with the site file as it was")
        board.install(new)
        origins = json.loads(run(board.venv / "bin/python", "-P", "-c", WHERE, env=INSTALLED).stdout)
        check(origins == [None, None], "no __init__.py hides the namespace packages")
        check(cycles and board.measurements(first) == cycles, f"it reads all {len(cycles)} cycles of the old recording")
        stood, events = board.control("unlisted", mode="shadow")
        check(stood == orders and "sources-unlisted" in events, "it has the old orders, and asks for the sources")
        with gzip.open(second := list(board.recordings())[-1]) as recording:
            options = json.loads(recording.readline())["site"]["control"]["options"]
        check(learned and options.get("known") == learned, "it began from the old release's model")

        print("With the sources listed")
        board.site.write_text(listed)
        check(board.control("new", "voltage_pu=1.01")[0] == orders, "the old orders stand")
        orders["voltage_pu"] = "1.01"

        print("Rolled back")
        board.install(old)
        board.site.write_text(unlisted)
        check(board.control("back")[0] == orders, "the orders of both releases stand")
        refusal = board.akooc("replay", second)
        check(refusal.returncode == 2 and "is in format 3" in refusal.stdout, "it refuses the new recording by name")
        check(board.akooc("replay", first.parent).stdout.count("Reproduced") == 2, "it replays its own two beside it")

        print("Upgraded again")
        board.install(new)
        board.site.write_text(listed)
        check(board.control("again")[0] == orders, "the orders still stand")
    after = board.recordings()
    check(before.items() <= after.items() and all(map(board.measurements, after)), f"all {len(after)} recordings open")
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
