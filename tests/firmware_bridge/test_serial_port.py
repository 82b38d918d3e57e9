import os

import serial

from firmware_bridge.serial_port import open_port


def test_low_latency_is_asked_for_and_a_port_without_it_still_opens(monkeypatch):
    asked, real = [], serial.Serial.set_low_latency_mode
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda port, on: (asked.append(on), real(port, on)))
    master, slave = os.openpty()  # a pty refuses the setting
    with open(master, "rb", buffering=0) as far_end, open(slave), open_port(os.ttyname(slave), 19200, "N", 1) as port:
        port.write(b"x")
        assert (asked, far_end.read(1)) == ([True], b"x")
