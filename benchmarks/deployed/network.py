"""`akooc-hil serve` and `akooc run` in two network namespaces, with a bad cable between them.

python benchmarks/deployed/network.py [tcp | udp [SPELL_NUMBER ...]]

The first argument is the PMUs' transport. Needs root, iproute2, vde-switch and vde-wirefilter. The cable is wirefilter,
which works on Ethernet frames, so TCP's own retries are in play. It takes five minutes.
"""

import socket
import sys
import time
from contextlib import ExitStack, contextmanager
from subprocess import PIPE
from typing import NamedTuple

import numpy as np
from stand import (
    AKOOC,
    NO_BUMP,
    bench,
    check,
    controller,
    failures,
    finish,
    fresh,
    isolate,
    jump_pu,
    repeated,
    run,
    started,
    within,
)

BENCH, BOARD = "192.0.2.1", "192.0.2.2"
SETTLE_S = 4.0  # before each spell


class Spell(NamedTuple):
    name: str
    duration_s: float
    delay: str = "0"  # ms each way, and the most that is added or taken at random
    loss: str = "0"  # percent each way
    regulates: bool = False  # it must, throughout
    healed_s: float = 8.0


SPELLS = (
    Spell("5 ± 3 ms", 8, delay="5+3", regulates=True),
    Spell("15 ± 10 ms", 8, delay="15+10"),
    Spell("50 ± 20 ms", 8, delay="50+20"),
    Spell("1 % lost", 12, delay="1", loss="1", regulates=True),
    Spell("10 % lost", 12, delay="1", loss="10", healed_s=36),  # a link that keeps failing waits up to 30 s
    Spell("cut for 0.5 s", 0.5, loss="100"),
    Spell("cut toward the bench", 5, loss="RL100"),
    Spell("cut for 30 s", 30, loss="100"),
)


@contextmanager
def cable(folder):
    """Yields the command that enters the board's namespace, and the cable's controls.

    wirefilter joins the hub and the tap itself, since `dpipe` damages packets. Both end when their input closes.
    """
    hub = ["vde_switch", "--hub", "--tap", "bench", "--sock", folder / "hub"]
    wire = ["wirefilter", "-v", f"{folder / 'hub'}:tap://board", "-M", folder / "cable"]
    with ExitStack() as stack:
        board = stack.enter_context(started(["unshare", "--net", "sleep", "infinity"], folder / "board.log"))
        for command, ready in ((hub, folder / "hub/ctl"), (wire, folder / "cable")):
            stack.enter_context(started(command, folder / f"{command[0]}.log", stdin=PIPE))
            within(10, ready.exists)
        within(10, lambda: run("ip", "link").stdout.count("link/ether") == 2)
        enter = ["nsenter", f"--net=/proc/{board.pid}/ns/net"]
        run("ip", "link", "set", "board", "netns", str(board.pid))
        for inside, device, address in (([], "bench", BENCH), (enter, "board", BOARD)):
            run(*inside, "ip", "address", "add", f"{address}/24", "dev", device)
            run(*inside, "ip", "link", "set", device, "up")
        controls = stack.enter_context(socket.socket(socket.AF_UNIX))
        controls.connect(str(folder / "cable"))
        controls.settimeout(5)

        def impair(spell):
            for command in ("loss 0", f"delay {spell.delay}", f"loss {spell.loss}"):
                controls.sendall(f"{command}\n".encode())
                reply = b""
                while b"1000 Success" not in reply:
                    reply += controls.recv(4096)

        yield enter, impair


def play(spell, transport, enter, impair):
    folder = fresh(f"network-{transport}/{SPELLS.index(spell)}")
    options = ["--host", BENCH, "--set", f"pmus.transport={transport}"]
    with bench(folder / "bench", SETTLE_S + spell.duration_s + spell.healed_s, *options, limits=NO_BUMP) as served:
        (site := folder / "site.toml").write_text(served.site + "\n[recorder]\n")
        with controller([*enter, *AKOOC], site, folder / "controller.log") as (process, log):
            log.reaches("waiting", "control")
            origin = log.changes("mode")[0]["at"]  # the plant starts within a few cycles of this
            served.sleep(SETTLE_S)
            impair(spell)
            began = time.monotonic() - origin
            served.sleep(spell.duration_s)
            impair(Spell("sound", 0))
            ended = time.monotonic() - origin
            served.sleep(spell.healed_s - 1)
            modes = [(mode["at"] - origin, mode["name"]) for mode in log.changes("mode")]
            result = served.result()
            process.terminate()
            code = process.wait(30)
    at, hz = served.frequency()
    during, error_hz = hz[(at >= began) & (at < ended)], abs(hz[-50:].mean() - 60)
    seen = [name for at_s, name in modes if at_s <= began][-1:] + [name for at_s, name in modes if began < at_s < ended]
    print(f"{spell.name}: {', '.join(dict.fromkeys(seen))}; {during.min():.3f} to {during.max():.3f} Hz")
    if spell.regulates:
        check(np.abs(during - 60).max() < 0.05, "the frequency stays within 0.05 Hz")
    back_s, mode = modes[-1]
    healed = f"{mode} from {max(0.0, back_s - ended):.1f} s after it, and {1000 * error_hz:.0f} mHz off at the end"
    check(mode == "control" and error_hz < 0.02, healed)
    check(not failures(result), f"no bump: at most {jump_pu(result):.3f} pu {failures(result) or ''}")
    replayed = run(*AKOOC, "replay", folder / "recordings", check=False)
    check(code == replayed.returncode == 0, "it stops cleanly, and its recording replays exactly")


def main(transport="tcp", *chosen):
    isolate("nsenter", "vde_switch", "wirefilter")
    with cable(fresh(f"network-{transport}/cable")) as (enter, impair):
        for spell in [SPELLS[int(number)] for number in chosen] or SPELLS:
            repeated(play, spell, transport, enter, impair)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
