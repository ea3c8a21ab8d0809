#!/usr/bin/env python3
"""Encode again each LTE block that passes its CRC, and hold it against the capture that it is from.

    lte_evm.py PC5 FOLDER_OF_CASES

pc5 only decodes and generates. This script takes both waveforms to the resource grid itself, and
equalises by the DM-RS alone, so that the data symbols on which it measures have no say in the fit.
"""

import argparse
import cmath
import math
import operator
import tempfile
import tomllib
from array import array
from collections.abc import Iterator
from pathlib import Path

from lte_capture import Capture, Event, read_samples

LIMIT_DB = -15.0
# The subcarriers on each side that a channel estimate is averaged over.
SMOOTHING = 6
# The pilot symbols, and the data symbols.
SHARED = ([2, 5, 8, 11], [0, 1, 3, 4, 6, 7, 9, 10, 12])
BROADCAST = ([4, 6, 9], [0, 3, 5, 7, 8, 10])

Grid = dict[int, list[complex]]


def to_grid(parts: "array[float]", size: int, frequencies: list[float], cfo: float) -> Grid:
    """One subframe by symbol (TS 36.211 9.9). Frequencies and `cfo` count subcarriers."""
    pairs = enumerate(zip(parts[::2], parts[1::2], strict=True))
    samples = [complex(*pair) * cmath.exp(-2j * math.pi * cfo * n / size) for n, pair in pairs]
    # The window begins in the middle of the prefix, which bears a timing error either way.
    lead = 72 * size // 2048
    steps = range(-lead, size - lead)
    tones = [[cmath.exp(-2j * math.pi * f * n / size) for n in steps] for f in frequencies]
    grid, body = {}, 0
    for symbol in range(13):
        body += (144 if symbol % 7 else 160) * size // 2048
        window = samples[body - lead : body - lead + size]
        grid[symbol] = [sum(map(operator.mul, window, tone)) / size for tone in tones]
        body += size
    return grid


def turn(later: list[complex], earlier: list[complex]) -> complex:
    return sum((a * b.conjugate() for a, b in zip(later, earlier, strict=True)), 0j)


def evm_db(heard: Grid, made: Grid, pilots: list[int], data: list[int]) -> float:
    raw = {p: list(map(operator.truediv, heard[p], made[p])) for p in pilots}
    width, reach = len(raw[pilots[0]]), pilots[-1] - pilots[0]
    drift = cmath.phase(turn(raw[pilots[-1]], raw[pilots[0]])) / reach
    slope = cmath.phase(sum(turn(row[SMOOTHING:], row[:-SMOOTHING]) for row in raw.values()))

    def rotation(symbol: int, k: int) -> complex:
        return cmath.exp(1j * (drift * symbol + slope * k / SMOOTHING))

    flat = [sum(raw[p][k] / rotation(p, k) for p in pilots) / len(pilots) for k in range(width)]
    error = power = 0.0
    for k in range(width):
        near = flat[max(k - SMOOTHING, 0) : k + SMOOTHING + 1]
        for symbol in data:
            channel = sum(near) / len(near) * rotation(symbol, k)
            error += abs(heard[symbol][k] / channel - made[symbol][k]) ** 2
            power += abs(made[symbol][k]) ** 2
    return 10 * math.log10(max(error / power, 1e-12))


def channels(config: Path, event: Event) -> Iterator[tuple[str, list[float]]]:
    """Each channel of a transmission, with its subcarriers counted from the carrier's centre."""
    keys = tomllib.loads(config.read_text())
    if event["type"] == "ssb":
        yield "PSBCH", [k - 35.5 for k in range(72)]
        return
    pool, subchannel = keys["pool"][event["pool"]], event["subchannel"]
    first = pool["start_prb"] + subchannel * pool["subchannel_size"]
    room = event["subchannels"] * pool["subchannel_size"]
    if pool.get("adjacent", True):
        control, first, room = first, first + 2, room - 2
    else:
        control = pool["pscch_start_prb"] + 2 * subchannel
    prbs = max(count for count in range(1, room + 1) if (64 * 81 * 25) % count == 0)
    for name, start, count in [("PSCCH", control, 2), ("PSSCH", first, prbs)]:
        yield name, [12 * start + k + 0.5 - 6 * keys["carrier"]["prbs"] for k in range(12 * count)]


def measure(capture: Capture, event: Event, scratch: Path) -> Iterator[tuple[str, float]]:
    radio = capture.radio
    placed = event | {"dfn": event["dfn"] or 0, "slot": event.get("slot", 0), "sample": 0}
    radio.generate([placed], 1, scratch / "made.cf32")
    made = read_samples(scratch / "made.cf32")
    heard = capture.cut(event["sample"], radio.subframe_len)
    cfo = event["cfo_hz"] * radio.fft_size / radio.rate_hz
    for name, frequencies in channels(radio.config, event):
        heard_grid = to_grid(heard, radio.fft_size, frequencies, cfo)
        made_grid = to_grid(made, radio.fft_size, frequencies, 0)
        yield name, evm_db(heard_grid, made_grid, *(BROADCAST if name == "PSBCH" else SHARED))


def main() -> None:
    parser = argparse.ArgumentParser(description="The EVM of LTE captures against pc5's encoding.")
    parser.add_argument("pc5", type=Path)
    parser.add_argument("cases", type=Path)
    arguments = parser.parse_args()
    worst_db = -math.inf
    with tempfile.TemporaryDirectory() as scratch:
        for capture in Capture.all_in(arguments.cases, arguments.pc5, Path(scratch)):
            for event in capture.events:
                for name, db in measure(capture, event, Path(scratch)):
                    print(f"{capture.name:16} sample {event['sample']:<6} {name} {db:6.1f} dB")
                    worst_db = max(worst_db, db)
    if worst_db >= LIMIT_DB:
        raise SystemExit(f"the worst EVM, {worst_db:.1f} dB, is not under {LIMIT_DB} dB")


if __name__ == "__main__":
    main()
