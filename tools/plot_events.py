#!/usr/bin/env python3
"""Plots the blocks among pc5's events: where each lay in the pool, and its SNR.

    pc5 decode hello --config n47-20mhz --json | tools/plot_events.py hello.png

It needs matplotlib, and reads a log of `pc5 run --log` just as well.
"""

import argparse
import json
import sys

from matplotlib.figure import Figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", help="the .png, .svg or .pdf file to write")
    picture = parser.parse_args().picture

    events = (json.loads(line) for line in sys.stdin if line.strip())
    heard = (event for event in events if event["type"] == "pssch" and "snr_db" in event)
    keys = ("sample", "subchannel", "subchannels", "snr_db", "crc_ok")
    blocks = [[event[key] for key in keys] for event in heard]
    if not blocks:
        sys.exit("standard input has no received PSSCH; give pc5 decode --json")

    figure = Figure(figsize=(9, 5), layout="constrained")
    pool, level = figure.add_subplot(2, 1, 1), figure.add_subplot(2, 1, 2)
    level.sharex(pool)
    for passed, label, colour in [(True, "decoded", "tab:blue"), (False, "failed", "tab:red")]:
        if chosen := [block for block in blocks if block[-1] == passed]:
            samples, firsts, widths, snrs_db, _ = zip(*chosen, strict=True)
            ends = [first + width for first, width in zip(firsts, widths, strict=True)]
            pool.vlines(samples, firsts, ends, colors=colour, linewidth=3, label=label)
            level.plot(samples, snrs_db, ".", color=colour)
    pool.set(ylabel="sub-channel")
    pool.legend()
    level.set(xlabel="sample", ylabel="SNR, dB")
    figure.savefig(picture)
    print(f"plotted {len(blocks)} blocks in {picture}")


if __name__ == "__main__":
    main()
