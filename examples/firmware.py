"""A stand-in for an inverter's control board, to try the bench without one. It uses nothing but Python itself.

    python firmware.py PORT KW KVAR

It follows docs/firmware.md, with KW and KVAR as its own setpoints, and takes one Modbus TCP connection at a time. It
has no sensors, so it shows as its measurements whatever is written to registers 200 to 207.
"""

import socket
import struct
import sys
import time

RAMP_W_PER_S = 22_500  # half of 45 kVA a second, as docs/firmware.md has it
WRITABLE = {*range(100, 106), *range(200, 208)}


class Board:
    def __init__(self, own):
        self.own = self.commanded = own
        self.started = self.commanded_at = time.monotonic()
        self.memory = bytearray(2 * 208)
        self.put(0, "4sH32s32s32s", b"AKOC", 1, b"Example", b"firmware.py", b"1")
        self.put(105, "HH", 1000, 0b11)  # the timeout in ms; running and islanded

    def put(self, address, layout, *values):
        struct.pack_into(">" + layout, self.memory, 2 * address, *values)

    def get(self, address, layout):
        return struct.unpack_from(">" + layout, self.memory, 2 * address)

    def overdue_s(self):
        return max(0.0, time.monotonic() - self.commanded_at - self.get(105, "H")[0] / 1000)

    def read(self, address, count):
        reach = RAMP_W_PER_S * self.overdue_s()
        in_force = [x + max(-reach, min(own - x, reach)) for x, own in zip(self.commanded, self.own, strict=True)]
        self.put(107, "Iii", int(time.monotonic() - self.started), *map(round, in_force))
        self.put(113, "16s", *self.get(200, "16s"))
        return bytes([3, 2 * count]) + self.memory[2 * address : 2 * (address + count)]

    def write(self, address, count, data):
        before, (last,) = bytes(self.memory), self.get(104, "H")
        self.memory[2 * address : 2 * (address + count)] = data
        p, q, sequence = self.get(100, "iiH")
        ahead = (sequence - last) % 65536
        if address <= 104 < address + count and (sequence == 0 or (ahead >= 32768 and not self.overdue_s())):
            self.memory[:] = before
            return b"\x90\x03"
        if ahead:
            self.commanded, self.commanded_at = (p, q), time.monotonic()
        return struct.pack(">BHH", 16, address, count)

    def answer(self, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if function == 3 and address + count <= 208:
            return self.read(address, count)
        if function == 16 and WRITABLE.issuperset(range(address, address + count)):
            return self.write(address, count, request[6:])
        return bytes([function | 0x80, 2 if function in (3, 16) else 1])


def serve(board, port):
    with socket.create_server(("127.0.0.1", port)) as server:
        print(f"tcp://127.0.0.1:{server.getsockname()[1]}", flush=True)
        while True:
            with server.accept()[0] as link, link.makefile("rb") as stream:
                try:
                    while len(header := stream.read(7)) == 7:
                        reply = board.answer(stream.read(int.from_bytes(header[4:6]) - 1))
                        link.sendall(header[:4] + struct.pack(">HB", len(reply) + 1, header[6]) + reply)
                except (OSError, struct.error):
                    pass


if __name__ == "__main__":
    serve(Board((1000 * float(sys.argv[2]), 1000 * float(sys.argv[3]))), int(sys.argv[1]))
