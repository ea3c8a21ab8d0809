#!/usr/bin/env python3
"""Measures `pc5 air` with two bare nodes at 30.72 MS/s that take turns to send.

Usage: air_load.py PC5 BUSY_SLOTS_IN_TEN [FLAGS OF AIR...]
"""

import math
import os
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

RATE_HZ = 30.72e6
SLOT = 15360
SLOTS = 6000
LEAD_SLOTS = 2
HEADER = struct.Struct("<4sIQ")


def run_node(port: int, index: int, busy: int) -> None:
    burst = struct.pack("<2f", 0.1, 0.1) * SLOT
    heard = bytearray(len(burst))
    with socket.create_connection(("127.0.0.1", port)) as air:
        air.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        carrier = (RATE_HZ, 5.9e9, 18.36e6, SLOT / RATE_HZ, math.nan)
        air.sendall(struct.pack("<6sH5dQ64s", b"pc5air", 1, *carrier, 0, b""))
        air.recv(256, socket.MSG_WAITALL)
        read = 0
        for slot in range(1, SLOTS):
            while read < (slot - LEAD_SLOTS) * SLOT:
                _, count, first = HEADER.unpack(air.recv(HEADER.size, socket.MSG_WAITALL))
                if count:
                    air.recv_into(heard, 8 * count, socket.MSG_WAITALL)
                read = first + count
            if slot % 2 == index and slot % 10 < busy:
                air.sendall(HEADER.pack(b"span", SLOT, slot * SLOT) + burst)
            else:
                air.sendall(HEADER.pack(b"span", 0, (slot + 1) * SLOT))


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    busy = int(sys.argv[2])
    command = [sys.argv[1], "air", "--listen", "127.0.0.1:0", *sys.argv[3:]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as air:
        assert air.stderr is not None
        line = air.stderr.readline()
        if not line.startswith("listening on"):
            sys.exit(line)
        port = int(line.rpartition(":")[2])
        began = time.monotonic()
        try:
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(lambda index: run_node(port, index, busy), range(2)))
        finally:
            wall_s = time.monotonic() - began
            air.terminate()
    air_s, used = SLOTS * SLOT / RATE_HZ, os.times()
    cores = (used.children_user + used.children_system) / air_s
    print(f"{air_s / wall_s:.2f} times real time; {cores:.2f} s of CPU for a second of air")


if __name__ == "__main__":
    main()
