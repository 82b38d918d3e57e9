"""A controller that speaks only Modbus, as a PLC would. It uses nothing of akooc's, and nothing but Python itself.

    python plc.py SITE.toml

From the site file it takes each inverter's address and rating. The registers are those that registers.csv lists for
the bench's usual inverters. Two integrators bring the mean frequency and the mean voltage back to nominal.
"""

import math
import socket
import struct
import sys
import time
import tomllib
from urllib.parse import urlsplit

SCAN_S = 0.1
GAINS = (80.0, 40.0)  # ratings a second, for each per unit of error in frequency and in voltage
SETPOINTS, STATE = 100, 104  # where the registers that it writes begin, and those that it reads


class Inverter:
    def __init__(self, der, nominal_hz):
        url = urlsplit(der["inverter"]["url"])
        self.address, self.unit = (url.hostname, url.port), der["inverter"]["unit"]
        self.va, self.volts, self.hz = 1000 * der["rating_kva"], der["voltage_v"], nominal_hz
        self.link = None

    def ask(self, request, reply_size):
        """The reply's data, or None. Any trouble ends the connection."""
        try:
            self.link = self.link or socket.create_connection(self.address, timeout=SCAN_S)
            self.link.sendall(struct.pack(">HHHB", 0, 0, len(request) + 1, self.unit) + request)
            if len(reply := self.link.recv(260)) == 9 + reply_size:
                return reply[9:]
        except OSError:
            pass
        if self.link:
            self.link.close()
        self.link = None
        return None

    def read(self):
        """Whether it can be controlled. Each move starts from the setpoints in force, so none is a bump."""
        if not (data := self.ask(struct.pack(">BHH", 3, STATE, 17), 34)):
            return False
        self.sequence, _, flags, _, self.p, self.q, _, _, millihertz, centivolts = struct.unpack(">HHHIiiiiII", data)
        self.errors = 1 - millihertz / 1000 / self.hz, 1 - centivolts / 100 / self.volts
        return flags & 0b11 == 0b11  # running and islanded

    def move(self, p_step, q_step):
        p = max(-self.va, min(self.p + p_step * self.va, self.va))
        room = math.sqrt(self.va**2 - p**2)
        q = max(-room, min(self.q + q_step * self.va, room))
        self.ask(struct.pack(">BHHBiiH", 16, SETPOINTS, 5, 10, round(p), round(q), self.sequence % 65535 + 1), 3)


with open(sys.argv[1], "rb") as file:
    site = tomllib.load(file)
inverters = [Inverter(der, site["nominal_hz"]) for der in site["der"]]
while True:
    started = time.monotonic()
    if live := [inverter for inverter in inverters if inverter.read()]:
        errors = [sum(inverter.errors[axis] for inverter in live) / len(live) for axis in (0, 1)]
        if abs(errors[1]) > 0.2:  # a short circuit, which no setpoint mends
            errors = [0.0, 0.0]
        for inverter in live:
            inverter.move(*(gain * SCAN_S * error for gain, error in zip(GAINS, errors, strict=True)))
    time.sleep(max(0.0, started + SCAN_S - time.monotonic()))
