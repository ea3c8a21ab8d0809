#!/usr/bin/env python3
"""Hold pc5's LTE-V2X against the sidelink receiver of srsRAN 4G, which is built elsewhere.

    lte_peer.py PC5 PSSCH_PSCCH_FILE_TEST decodes
    lte_peer.py PC5 PSSCH_PSCCH_FILE_TEST sensitivity FOLDER_OF_CASES
    lte_peer.py PC5 PSSCH_PSCCH_FILE_TEST speed FOLDER_OF_CASES

That program is told the timing and the subframe number, and reads 128 subframes at most.
"""

import argparse
import functools
import itertools
import operator
import random
import subprocess
import tempfile
import time
import tomllib
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from lte_capture import Capture, Event, Radio, read_samples, run

CONFIGS = Path(__file__).resolve().parent.parent / "firmware-config"
FRAMES = 12
TRIALS = 8 * FRAMES
TIMED_RUNS = 15


@dataclass
class Peer:
    program: Path
    scratch: Path

    def command(self, radio: Radio, recording: Path, first_subframe: int) -> list[object]:
        keys = tomllib.loads(radio.config.read_text())
        prbs, pool = keys["carrier"]["prbs"], keys["pool"][0]
        # Without -d it takes three quarters of the usual sample rate.
        rate = ["-d"] if radio.fft_size.bit_count() == 1 else []
        layout = ["-p", prbs, "-s", pool["subchannel_size"], "-n", pool["subchannels"]]
        return [self.program, "-t", 4, *layout, "-m", first_subframe, *rate, "-i", recording]

    def payloads(self, radio: Radio, recording: Path, first_subframe: int) -> list[str]:
        words = [str(word) for word in self.command(radio, recording, first_subframe)]
        # Its exit status says whether it decoded anything.
        lines = subprocess.run(words, capture_output=True, text=True, check=False).stdout
        if "num_decoded_sci" not in lines:
            raise SystemExit(f"{' '.join(words)} did not run to its end")
        blocks = [line[2:-3:3] for line in lines.splitlines() if line.startswith("[0")]
        return [f"{int(bits, 2):0{len(bits) // 4}x}" for bits in blocks]


@functools.cache
def unit_noise() -> "array[float]":
    source = random.Random(1)
    return array("f", (source.gauss(0, 0.5**0.5) for _ in range(1 << 21)))


def with_noise(parts: "array[float]", power: float, source: random.Random) -> "array[float]":
    noisy = array("f")
    for first in range(0, len(parts), 1 << 16):
        start = source.randrange(len(unit_noise()) - (1 << 16))
        noise = map((power**0.5).__mul__, unit_noise()[start : start + (1 << 16)])
        noisy.extend(map(operator.add, parts[first : first + (1 << 16)], noise))
    return noisy


def blocks_of(events: list[Event]) -> list[Event]:
    return [event for event in events if event["type"] == "pssch" and event["crc_ok"]]


def every_format(radio: Radio, subchannels: int, schemes: range, recording: Path) -> list[Event]:
    """Writes a random block for each MCS and width, with any cyclic shift and subframe number."""
    source, events = random.Random(1), list[Event]()
    for n, (mcs, width) in enumerate(itertools.product(schemes, range(1, subchannels + 1))):
        # At the lowest rates a retransmission decodes alone.
        again = int(mcs <= 4 and source.random() < 0.5)
        sci = {"priority": 1 + n % 7, "mcs": mcs, "time_gap": again, "retransmission": again}
        events.append(
            {"type": "pssch", "dfn": n // 10, "slot": n % 10, "subchannels": width, "sci1": sci}
            | {"subchannel": source.randint(0, subchannels - width)}
            | {"cyclic_shift": 3 * source.randrange(4), "pscch_boost": n % 2 == 0}
        )
    # A first pass gives the blocks' sizes.
    radio.generate(events, len(events), recording)
    for event, heard in zip(events, radio.decode(recording), strict=True):
        event["payload"] = source.randbytes(heard["tbs"] // 8).hex()
    radio.generate(events, len(events), recording)
    return events


def decodes(pc5: Path, peer: Peer) -> bool:
    """As it ships, srsRAN's decoder is too weak for high code rates; see docs/measurements.md."""
    recording, is_good = peer.scratch / "made.cf32", True
    for name, rate_hz, subchannels in [("lte-10mhz", 15_360_000, 5), ("lte-20mhz", 30_720_000, 10)]:
        radio = Radio(pc5, CONFIGS / f"{name}.toml", rate_hz)
        for modulation, schemes in [("QPSK", range(11)), ("16QAM", range(11, 20))]:
            events = every_format(radio, subchannels, schemes, recording)
            theirs = set(peer.payloads(radio, recording, 0))
            ours = {event["payload"] for event in blocks_of(radio.decode(recording))}
            for who, found in [("srsRAN", theirs), ("pc5", ours)]:
                lost = [it for it in events if it["payload"] not in found]
                formats = " ".join(f"{it['sci1']['mcs']}/{it['subchannels']}" for it in lost)
                print(f"{name} {modulation}: {who} decodes {len(found)} of {len(events)}.")
                print(f"  MCS/sub-channels lost: {formats or 'none'}")
            is_good &= bool(theirs) and theirs <= {event["payload"] for event in events}
    return is_good


def half_point_db(share_at: Callable[[float], float]) -> float:
    """The SNR at which half of the blocks decode, to 0.1 dB."""
    low, high = -8.0, 17.6
    while high - low > 0.11:
        middle = (low + high) / 2
        low, high = (low, middle) if share_at(middle) >= 0.5 else (middle, high)
    return (low + high) / 2


def noise_power(capture: Capture, snr_db: float) -> float:
    """That which lies `snr_db` below the PSSCH in one resource element."""
    element_dbfs: float = blocks_of(capture.events)[0]["rsrp_dbfs"]
    return capture.radio.fft_size * 10 ** ((element_dbfs - snr_db) / 10)


def our_share(capture: Capture, scratch: Path, snr_db: float) -> float:
    """Each trial is a process of its own, which has that one capture to find the timing in."""
    sent, source, count = {it["payload"] for it in blocks_of(capture.events)}, random.Random(2), 0
    for _ in range(TRIALS):
        noisy = with_noise(capture.samples, noise_power(capture, snr_db), source)
        (scratch / "noisy.cf32").write_bytes(noisy)
        heard = blocks_of(capture.radio.decode(scratch / "noisy.cf32"))
        count += len(sent & {event["payload"] for event in heard})
    return count / TRIALS / len(sent)


def their_share(capture: Capture, peer: Peer, early: int, snr_db: float) -> float:
    """Each trial fills a frame, so that the subframe numbers come round."""
    blocks, length = blocks_of(capture.events), capture.radio.subframe_len
    sent, source, count = {event["payload"] for event in blocks}, random.Random(2), 0
    used = blocks[-1]["sample"] - blocks[0]["sample"] + length
    clean = capture.cut(blocks[0]["sample"] - early, used)
    for _ in range(TRIALS // FRAMES):
        with (peer.scratch / "noisy.cf32").open("wb") as file:
            for _ in range(FRAMES):
                file.write(with_noise(clean, noise_power(capture, snr_db), source))
                file.write(bytes(8 * (10 * length - used)))
        first = blocks[0]["pssch_subframe"]
        heard = peer.payloads(capture.radio, peer.scratch / "noisy.cf32", first)
        count += sum(payload in sent for payload in heard)
    return count / TRIALS / len(sent)


def sensitivity(captures: list[Capture], peer: Peer) -> bool:
    is_good = True
    for capture in captures:
        ours = half_point_db(functools.partial(our_share, capture, peer.scratch))
        # It gets the better of the exact timing and one that is a third of a prefix early.
        theirs = min(
            half_point_db(functools.partial(their_share, capture, peer, early))
            for early in (0, 3 * capture.radio.fft_size // 128)
        )
        print(f"{capture.name:16} half decode at {ours:.1f} dB in pc5 and {theirs:.1f} dB", end="")
        print(f" in srsRAN: {theirs - ours:.1f} dB more noise")
        is_good &= theirs - ours >= 2
    return is_good


def subframe_us(commands: list[list[object]], subframes: list[int]) -> list[float]:
    """For each pair of a long and a short run, their difference, which is free of start-up."""
    best = [float("inf")] * len(commands)
    for _ in range(TIMED_RUNS):
        for index, command in enumerate(commands):
            began, words = time.perf_counter(), [str(word) for word in command]
            subprocess.run(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=False)
            best[index] = min(best[index], time.perf_counter() - began)
    pairs = zip(best[::2], best[1::2], subframes, strict=True)
    return [1e6 * (long - short) / count for long, short, count in pairs]


def race(name: str, radio: Radio, peer: Peer, frame: "array[float]", first_subframe: int) -> bool:
    paths = [peer.scratch / f"{length}.cf32" for length in ("long", "short")]
    for path, frames in zip(paths, (FRAMES, 1), strict=True):
        path.write_bytes(frame * frames)
    counts = len(blocks_of(radio.decode(paths[0])))
    their_count = len(peer.payloads(radio, paths[0], first_subframe))
    commands = [radio.decode_command(path) for path in paths]
    commands += [peer.command(radio, path, first_subframe) for path in paths]
    ours, theirs = subframe_us(commands, [10 * (FRAMES - 1)] * 2)
    print(f"{name:40} pc5 {ours:4.0f} µs ({counts} blocks), srsRAN {theirs:4.0f} µs", end="")
    print(f" ({their_count} blocks): {ours / theirs:.2f} of its time")
    return counts >= their_count and ours <= theirs / 2


def speed(captures: list[Capture], peer: Peer) -> bool:
    is_good, source = True, random.Random(3)
    for capture in captures:
        radio, block = capture.radio, blocks_of(capture.events)[0]
        frame = capture.cut(block["sample"], 10 * radio.subframe_len)
        frame = with_noise(frame, noise_power(capture, 20), source)
        name = f"{capture.name}, once in 10 ms"
        is_good &= race(name, radio, peer, frame, block["pssch_subframe"])
        fields = {key: block[key] for key in ("type", "subchannel", "subchannels", "payload")}
        # srsRAN refuses an SCI of all zeros.
        fields["sci1"] = block["sci1"] | {"priority": 1}
        events = [fields | {"dfn": 0, "slot": slot} for slot in range(10)]
        radio.generate(events, 10, peer.scratch / "made.cf32")
        frame = with_noise(read_samples(peer.scratch / "made.cf32"), 5e-4, source)
        is_good &= race("  its block encoded in every subframe", radio, peer, frame, 0)
    return is_good


def main() -> None:
    parser = argparse.ArgumentParser(description="Hold pc5's LTE-V2X against srsRAN 4G.")
    parser.add_argument("pc5", type=Path)
    parser.add_argument("peer", type=Path, help="srsRAN 4G's pssch_pscch_file_test")
    parser.add_argument("measurement", choices=["decodes", "sensitivity", "speed"])
    parser.add_argument("cases", type=Path, nargs="?", help="the folder of LTE captures")
    arguments = parser.parse_args()
    run(arguments.pc5, "--version")
    with tempfile.TemporaryDirectory() as scratch:
        peer = Peer(arguments.peer, Path(scratch))
        if arguments.measurement == "decodes":
            is_good = decodes(arguments.pc5, peer)
        elif arguments.cases is None:
            parser.error(f"{arguments.measurement} needs the folder of captures")
        else:
            captures = Capture.all_in(arguments.cases, arguments.pc5, peer.scratch)
            measure = sensitivity if arguments.measurement == "sensitivity" else speed
            is_good = measure([it for it in captures if blocks_of(it.events)], peer)
    if not is_good:
        raise SystemExit("pc5 falls short of its aim; see docs/measurements.md")


if __name__ == "__main__":
    main()
