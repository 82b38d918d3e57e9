"""`akooc-hil serve` and `akooc run` in two network namespaces, with a bad cable between them.

python benchmarks/deployed/network.py [tcp | udp]

The argument is the PMUs' transport. Needs root, iproute2, vde-wirefilter and vdeplug. The cable is wirefilter, which
works on Ethernet frames, so TCP's own retries are in play. It takes three minutes.
"""

import os
import socket
import sys
import time
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from stand import AKOOC, bench, check, controller, finish, fresh, isolate, run, started, within

BENCH, BOARD = "192.0.2.1", "192.0.2.2"
SETTLE_S = 8.0
HEALED_S = 10.0  # after each spell
# The island settles at 59.51 Hz on droop alone. A jump is a share of the rating in 10 ms.
LIMITS = f"""
band = [
  {{ quantity = "frequency_hz", min = 59.4, max = 60.1, after_s = {SETTLE_S - 2} }},
  {{ quantity = "voltage_pu", min = 0.92, max = 1.03, after_s = {SETTLE_S - 2} }},
]
bumpless = [{{ max_jump_pu = 0.1, after_s = {SETTLE_S - 2} }}]
"""


class Spell(NamedTuple):
    name: str
    duration_s: float
    delay: str = "0"  # ms each way, and the most that is added or taken at random
    loss: str = "0"  # percent each way
    regulates: bool = False  # it must, throughout


SPELLS = (
    Spell("5 ± 3 ms", 8, delay="5+3", regulates=True),
    Spell("15 ± 10 ms", 8, delay="15+10"),
    Spell("50 ± 20 ms", 8, delay="50+20"),
    Spell("1 % lost", 12, delay="1", loss="1", regulates=True),
    Spell("10 % lost", 12, delay="1", loss="10"),
    Spell("cut for 0.5 s", 0.5, loss="100"),
    Spell("cut toward the bench", 5, loss="RL100"),
    Spell("cut for 30 s", 30, loss="100"),
)


@contextmanager
def cable(folder):
    """Yields the command that enters the board's namespace, and the cable's controls."""
    plugs = f"vde_plug tap://bench = wirefilter -M {folder / 'cable'} = vde_plug tap://board"
    with (
        started(["unshare", "--net", "sleep", "infinity"], folder / "board.log") as board,
        started(["dpipe", *plugs.split()], folder / "cable.log") as wire,  # it leads a process group
        socket.socket(socket.AF_UNIX) as controls,
    ):
        try:
            within(10, lambda: run("ip", "link").stdout.count("link/ether") == 2 and (folder / "cable").exists())
            enter = ["nsenter", f"--net=/proc/{board.pid}/ns/net"]
            run("ip", "link", "set", "board", "netns", str(board.pid))
            for inside, device, address in (([], "bench", BENCH), (enter, "board", BOARD)):
                run(*inside, "ip", "address", "add", f"{address}/24", "dev", device)
                run(*inside, "ip", "link", "set", device, "up")
            controls.connect(str(folder / "cable"))

            def impair(spell):
                for command in ("loss 0", f"delay {spell.delay}", f"loss {spell.loss}"):
                    controls.sendall(f"{command}\n".encode())
                    reply = b""
                    while b"1000 Success" not in reply:
                        reply += controls.recv(4096)

            controls.settimeout(5)
            yield enter, impair
        finally:
            os.killpg(wire.pid, 9)


def report(spell, began, ended, modes, frequency_hz):
    during = [mode["name"] for mode in modes if mode["at"] <= began][-1:]
    during += [mode["name"] for mode in modes if began < mode["at"] <= ended]
    last = [mode for mode in modes if mode["at"] < ended + HEALED_S][-1]
    hz = frequency_hz(began, ended)
    print(f"{spell.name}: {', '.join(dict.fromkeys(during))}; {hz.min():.3f} to {hz.max():.3f} Hz")
    if spell.regulates:
        check(np.abs(hz - 60).max() < 0.05, "the frequency stays within 0.05 Hz")
    error_hz = abs(frequency_hz(ended + HEALED_S - 0.5, ended + HEALED_S).mean() - 60)
    check(
        last["name"] == "control" and error_hz < 0.02,
        f"{last['name']} from {max(0.0, last['at'] - ended):.1f} s after it, and {1000 * error_hz:.0f} mHz off",
    )


def main(transport="tcp"):
    isolate("nsenter", "dpipe", "vde_plug", "wirefilter")
    folder, times = fresh(f"network-{transport}"), []
    duration_s = SETTLE_S + sum(spell.duration_s + HEALED_S for spell in SPELLS) + 2
    options = ["--host", BENCH, "--set", f"pmus.transport={transport}"]
    with cable(folder) as (enter, impair), bench(folder / "bench", duration_s, *options, limits=LIMITS) as served:
        (site := folder / "site.toml").write_text(served.site + "\n[recorder]\n")
        with controller([*enter, *AKOOC], site, folder / "controller.log") as (_, log):
            log.reaches("waiting", "control")
            origin = log.changes("mode")[0]["at"]  # the plant starts within a few cycles of this
            time.sleep(SETTLE_S)
            for spell in SPELLS:
                impair(spell)
                times.append((time.monotonic(), time.monotonic() + spell.duration_s))
                time.sleep(spell.duration_s)
                impair(Spell("sound", HEALED_S))
                time.sleep(HEALED_S)
            modes, result = log.changes("mode"), served.result()
    if result["error"]:
        sys.exit(result["error"])
    at, hz = np.loadtxt(served.folder / "trace.csv", delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    for spell, (began, ended) in zip(SPELLS, times, strict=True):
        report(spell, began, ended, modes, lambda start, end: hz[(at >= start - origin) & (at < end - origin)])
    for each in result["checks"]:
        check(each["passed"], f"{each['name']}: {each['value']} {each['detail']}")
    check(run(*AKOOC, "replay", folder / "recordings", check=False).returncode == 0, "the recording replays exactly")
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
