"""The `synchrophasor` package as an independent peer. As a script it is a PMU, which prints its port."""

import collections
import collections.abc
import logging
import math
import time

collections.Sequence = collections.abc.Sequence  # which it still imports from there

from synchrophasor.frame import CommonFrame, ConfigFrame2, DataFrame  # noqa: E402
from synchrophasor.pdc import Pdc  # noqa: E402
from synchrophasor.pmu import Pmu  # noqa: E402

__all__ = ["CommonFrame", "Pdc"]

STREAM_ID = 1410
RATE = 25


def serve():
    """230.94 V and 50 A at unity power factor, 0.2 Hz below 50 Hz, with a trace of movement."""
    names, units = ["VA", "VB", "VC", "IA", "IB", "IC"], [(1, "v")] * 3 + [(1, "i")] * 3
    config = ConfigFrame2(
        STREAM_ID, 10**6, 1, "Peer", 1411, (True, True, True, False), 6, 0, 0, names, units, [], [], 50, 1, RATE
    )
    pmu = Pmu(STREAM_ID, RATE, port=0, ip="127.0.0.1", set_timestamp=False)
    pmu.logger.setLevel(logging.CRITICAL)
    pmu.set_configuration(config)
    pmu.run()
    print(pmu.socket.getsockname()[1], flush=True)
    ends = time.time() + 60
    while (now := time.time()) < ends:
        number = math.floor(now * RATE) + 1
        time.sleep(max(0, number / RATE - now))
        angles = [math.remainder(math.tau * (-0.2 * (number % 125) / RATE - k / 3), math.tau) for k in range(3)]
        sizes = [230.94 + 0.001 * (number % 3), 50]
        phasors = [(size, max(-3.14, min(angle, 3.14))) for size in sizes for angle in angles]
        frame = DataFrame(STREAM_ID, 0, phasors, -200, 0, [], [], config)
        frame.set_time(number // RATE, number % RATE * 10**6 // RATE + 1)  # it takes a fraction of 0 for "now"
        pmu.send(frame.convert2bytes())


if __name__ == "__main__":
    serve()
