#!/usr/bin/env python3
"""Runs ping and iperf3 between two network namespaces, through two radios on `pc5 air`.

    sudo tools/ip_over_air.py target/release/pc5

It needs root, iproute2, ping and iperf3. Rates are per second of air time, so they do not depend
on how fast this machine is. It fails if the UDP goodput is under 20 Mbit/s, or under 85% of what
the transport blocks hold.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass

from processes import TIME_OUT_S, start

LEAST_MBIT_PER_S = 20.0
LEAST_SHARE = 0.85
IP_AND_UDP_HEADER_BYTES = 28


@dataclass
class Host:
    """A radio, and the namespace that holds its TUN device."""

    name: str
    address: str
    api: str

    def command(self, *words: str) -> list[str]:
        return ["ip", "netns", "exec", self.name, *words]

    def run(self, *words: str) -> str:
        command = self.command(*words)
        return subprocess.check_output(command, text=True, timeout=TIME_OUT_S)

    def reading(self, counter: str) -> tuple[float, int]:
        """The air time in seconds, and one of the radio's counters."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.api}/api/status") as answer:
            status = json.load(answer)
        counters = status["counters"]
        return counters["samples"] / status["sample_rate_hz"], counters[counter]

    def udp_bytes_received(self) -> int:
        link = json.loads(self.run("ip", "-json", "-stats", "link", "show", self.name))
        received = link[0]["stats64"]["rx"]
        return int(received["bytes"] - IP_AND_UDP_HEADER_BYTES * received["packets"])


def start_host(stack: ExitStack, run: list[str], number: int) -> Host:
    name, address = f"pc5-{os.getpid()}-{number}", f"10.55.0.{number}"
    subprocess.run(["ip", "netns", "add", name], check=True)
    stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
    flags = f"--l2-id {number} --to {3 - number} --cast unicast --tun {name} --listen 127.0.0.1:0"
    host = Host(name, address, start(stack, run + flags.split(), "serving the API on "))
    # The radio stays where it reaches the air, and only its device moves.
    subprocess.run(["ip", "link", "set", name, "netns", name], check=True)
    host.run("ip", "address", "add", f"{address}/24", "dev", name)
    host.run("ip", "link", "set", name, "up")
    return host


def saturate(sender: Host, receiver: Host, *flags: str) -> tuple[float, float]:
    """The Mbit/s that arrive in the middle of an iperf3 run, and their share of the blocks."""

    def sample() -> tuple[float, int, int]:
        return *sender.reading("block_bytes_sent"), receiver.udp_bytes_received()

    command = sender.command("iperf3", "--client", receiver.address, "--time", "9", *flags)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as client:
        time.sleep(3)
        first = sample()
        time.sleep(5)
        seconds, block_bytes, useful_bytes = (b - a for a, b in zip(first, sample(), strict=True))
    if client.returncode != 0:
        sys.exit("iperf3 failed")
    return 8e-6 * useful_bytes / seconds, useful_bytes / block_bytes


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pc5", help="the binary")
    pc5: str = parser.parse_args().pc5
    with ExitStack() as stack:
        air = start(stack, [pc5, "air", "--listen", "127.0.0.1:0"], "listening on ")
        run = [pc5, "run", "--config", "n47-20mhz", "--radio", "air", "--set", f"address={air}"]
        a, b = (start_host(stack, run, number) for number in (1, 2))
        a.run("ping", "-c", "1", "-w", "30", b.address)
        print(*a.run("ping", "-c", "20", "-i", "0.1", b.address).splitlines()[-2:], sep="\n")
        start(stack, b.command("iperf3", "--server", "--forceflush"), "Server listening")
        tcp_rate, _ = saturate(a, b)
        print(f"TCP  {tcp_rate:.1f} Mbit/s, its headers included")
        rate, share = saturate(a, b, "--udp", "--bitrate", "80M", "--length", "1400")
        print(f"UDP  {rate:.1f} Mbit/s, {share:.1%} of the transport blocks' bytes")
    return 0 if rate >= LEAST_MBIT_PER_S and share >= LEAST_SHARE else 1


if __name__ == "__main__":
    sys.exit(main())
