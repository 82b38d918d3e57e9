"""How fast the C37.118 decoder is, beside the synchrophasor package's on the same frames.

python benchmarks/decoder.py
"""

import cmath
import collections
import collections.abc
import random
import time
from collections.abc import Callable

from firmware_bridge.c37118.configuration import encode_configuration
from firmware_bridge.c37118.data import DataCodec
from firmware_bridge.c37118.frames import Configuration, PhasorChannel, StationConfig, StationData
from firmware_bridge.c37118.session import Session

collections.Sequence = collections.abc.Sequence  # which synchrophasor still imports from there

from synchrophasor.frame import CommonFrame  # noqa: E402

FRAMES = 2000
REPEATS = 5
CASES = {  # stations, phasors in each, float, polar
    "1 station, 2 float polar phasors": (1, 2, True, True),
    "1 station, 6 integer rectangular phasors": (1, 6, False, False),
    "8 stations, 6 float polar phasors each": (8, 6, True, True),
}


def stream(stations: int, phasors: int, floats: bool, polar: bool) -> tuple[bytes, list[bytes]]:
    """The frequency is an integer in every case, since synchrophasor reads no other."""
    channels = tuple(PhasorChannel(f"V{number}", "voltage", 0.01) for number in range(phasors))
    form = {"polar": polar, "float_phasors": floats, "float_frequency": False}
    configs = tuple(StationConfig(f"S{number}", number + 1, 60, channels, **form) for number in range(stations))
    codec, dice = DataCodec(Configuration(1, 1_000_000, 60, configs)), random.Random(0)

    def values() -> StationData:
        return StationData(0, 59.9, tuple(cmath.rect(dice.gauss(277, 2), dice.uniform(-3, 3)) for _ in channels))

    frames = [codec.encode(1_700_000_000, (n + 0.5) / 60, [values() for _ in configs]) for n in range(FRAMES)]
    return encode_configuration(codec.configuration, soc=1_700_000_000), frames


def microseconds(decode: Callable[[bytes], object], frames: list[bytes]) -> float:
    start = time.process_time()
    for frame in frames:
        decode(frame)
    return 1e6 * (time.process_time() - start) / len(frames)


def compare(name: str, announcement: bytes, frames: list[bytes]) -> None:
    """Ours also finds the frame and follows the session; synchrophasor is handed whole frames and scales nothing."""
    session, config = Session(1, 0.0), CommonFrame.convert2frame(announcement)
    session.receive(announcement, 0.0)
    decoders = (
        lambda frame: list(session.receive(frame, 0.0)[0].stations),
        lambda frame: CommonFrame.convert2frame(frame, config),
    )
    mine = decoders[0](frames[0])[-1].phasors[-1]
    magnitude, _ = decoders[1](frames[0]).get_measurements()["measurements"][-1]["phasors"][-1]
    if abs(abs(mine) - magnitude) > 0.01:
        raise SystemExit(f"{name}: the decoders disagree, with {abs(mine)} V and {magnitude} V")
    rounds = [[microseconds(decode, frames) for decode in decoders] for _ in range(REPEATS)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    print(f"{name}: {ours:.1f} µs a frame, synchrophasor {theirs:.1f} µs: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    for case, shape in CASES.items():
        compare(case, *stream(*shape))
