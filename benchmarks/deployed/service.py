"""Install by the manual, and run the shipped unit, unchanged, under a real systemd in a container.

python benchmarks/deployed/service.py [REVISION]

Needs root, cgroup v2, and Debian's systemd and python3-venv. The machine's own init is not involved.
"""

import json
import os
import re
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from stand import SCRATCH, bench, bundle, check, finish, fresh, isolate, isolated, run, started, within

SITE = "/etc/akooc/site.toml"
AKOOC = "/opt/akooc/current/bin/akooc"
STATE = "/var/lib/akooc"
TABLES = f'\n[recorder]\ndirectory = "{STATE}/recordings"\n[status]\n'
PROBE_S = 15.0  # so that the law has something to save
INSTALL = f"""
cd /bundle
python3 -m venv /opt/akooc/trial
/opt/akooc/trial/bin/pip install --no-index --find-links /packages --requirement requirements.txt
/opt/akooc/trial/bin/pip install --no-index --no-deps --force-reinstall akooc-*.whl
ln -sfn trial /opt/akooc/current
install -D -m 644 site.toml {SITE}
install -D -m 644 akooc.sysusers /etc/sysusers.d/akooc.conf
systemd-sysusers
install -m 644 akooc.service /etc/systemd/system/
systemd-analyze verify /etc/systemd/system/akooc.service
"""


class System:
    def __init__(self, init_pid):
        self._enter = ["nsenter", "--all", "--target", init_pid, "env", "-i", "PATH=/usr/bin:/usr/sbin"]

    def __call__(self, script, check=True):
        return run(*self._enter, "sh", "-ec", script, check=check)

    def show(self, key):
        return self(f"systemctl show akooc --value --property {key}").stdout.strip()

    def journal(self):
        return self("journalctl --unit akooc --output cat").stdout

    def controls(self, restarts):
        return within(40, lambda: self.show("NRestarts") == str(restarts) and self.show("StatusText")[:7] == "control")

    def status(self):
        return json.loads(self(f"{AKOOC} status --json {SITE}", check=False).stdout)

    def orders(self):
        return {order["key"]: order["value"] for order in self.status()["orders"]}


@contextmanager
def container(folder):
    cgroup = Path(run("findmnt", "-nfo", "TARGET", "-t", "cgroup2").stdout.strip(), f"akooc-trial-{os.getpid()}")
    for each in (folder / "root", SCRATCH / "opt", cgroup):  # the venv in opt is kept for the next run
        each.mkdir(exist_ok=True)
    command = [Path(__file__).with_name("container.sh"), folder / "root", SCRATCH / "opt", cgroup]
    try:
        with started([*command, folder / "bundle", SCRATCH / "packages"], log := folder / "container.log"):
            if not within(20, (init := cgroup / "init.scope/cgroup.procs").exists):
                sys.exit(f"systemd did not start: {log.read_text()}")
            time.sleep(1)
            system = System(next(pid for pid in init.read_text().split() if _name(pid) == "systemd"))
            try:
                yield system
            finally:
                (folder / "journal.log").write_text(system("journalctl", check=False).stdout)
    finally:
        within(20, lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
        for directory, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(directory)


def _name(pid):
    return Path(f"/proc/{pid}/comm").read_text().strip()


def start(system):
    system("systemctl enable --now akooc")
    check(system.show("ActiveState") == "active", "it tells systemd that it is ready")
    check(system.controls(0), "it takes control, and systemctl shows that")
    process = system(f"cat /proc/{system.show('MainPID')}/status").stdout
    confined = all(line in process for line in ("Seccomp:\t2", "NoNewPrivs:\t1", "CapEff:\t0000000000000000"))
    check(confined and "Uid:\t0\t" not in process, "it runs with no privilege, and with its system calls filtered")
    time.sleep(8)
    check(system.controls(0), "it feeds the watchdog")
    troubles = re.findall(r"raised +((?:orders|recorder|status|log|internal)\S*)", system.journal())
    check(not troubles, f"its confinement hinders nothing {troubles or ''}")


def give_orders(system):
    def order(user, text):
        return system(f"setpriv {user} {AKOOC} set {SITE} {text}", check=False).returncode

    check(order("--reuid=0", "frequency_hz=60.05") == 0, "root gives an order")
    check(order("--reuid=1500 --regid=1500 --groups=akooc", "voltage_pu=1.01") == 0, "so does one of the group akooc")
    check(order("--reuid=1500 --regid=1500 --clear-groups", "mode=shadow") == 3, "another user cannot")
    check(within(10, lambda: abs(system.status()["frequency_hz"] - 60.05) < 0.01), "the island follows")


def interrupt(system):
    orders = system.orders()
    time.sleep(PROBE_S)
    system("systemctl stop akooc")
    ending = [system.show(key) for key in ("Result", "ExecMainStatus", "ActiveState")]
    check(ending == ["success", "0", "inactive"] and "stopped after" in system.journal(), "it stops cleanly")
    check(".model.json" in system(f"ls {STATE}").stdout, "it has saved what it learned")
    system("systemctl start akooc")
    check(system.controls(0) and system.orders() == orders, f"started again, it has its {len(orders)} orders")
    system("systemctl kill --signal KILL akooc")
    check(system.controls(1) and system.orders() == orders, "killed, it is restarted, with its orders")
    system("systemctl kill --signal STOP akooc")
    check(system.controls(2) and "Watchdog timeout" in system.journal(), "frozen, it is restarted by the watchdog")
    # systemd wakes it to abort it, so the cycle runs on, and Python may fail to read that one thread's stack.
    check("(most recent call first)" in system.journal(), "the journal has its threads' tracebacks")
    system("systemctl stop akooc")
    header = system(f"zcat $(ls {STATE}/recordings/* | tail -1) | head -1").stdout
    check('"known"' in header and "warning:" not in system.journal(), "it began from what it had learned")
    replayed = system(f"{AKOOC} replay {STATE}/recordings", check=False)
    check(replayed.returncode == 0 and replayed.stdout.count("Reproduced") >= 2, "its recordings replay exactly")


def main(revision="HEAD"):
    if not isolated():  # while there is still a way to the package index
        bundle(fresh("service") / "bundle", revision)
    isolate("systemctl", "nsenter", "setpriv")
    folder = SCRATCH / "service"
    with container(folder) as system, bench(folder / "bench", 600) as served:
        print(system("systemctl --version").stdout.splitlines()[0])
        probing = served.site.replace("[control.options]\n", "[control.options]\nprobe = true\n")
        (folder / "bundle/site.toml").write_text(probing + TABLES)
        system(INSTALL)
        start(system)
        give_orders(system)
        interrupt(system)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
