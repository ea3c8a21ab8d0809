#!/usr/bin/python3
"""Plays a cf32 file to pc5's ZeroMQ radio through GNU Radio, and records what pc5 sends.

    pc5 run --config n47-20mhz --radio zmq --l2-id 1234 &
    /usr/bin/python3 tools/gnuradio_loop.py heard.cf32 sent.cf32

It ends when it has recorded as many samples as it played. Sample n of both files is the same
instant. The endpoints' defaults suit the built-in `zmq` profile.
"""

import argparse
import sys
import time
from pathlib import Path

from gnuradio import blocks, gr, zeromq  # type: ignore

SAMPLE_BYTES = 8
POLL_MS = 100
# A publisher drops what it plays before pc5 has connected, which a running one does within this.
SUBSCRIPTION_S = 2.0
# The block that gives samples to pc5, and the one that takes them from it.
PATTERNS = {
    "req-rep": (zeromq.rep_sink, zeromq.req_source),
    "pub-sub": (zeromq.pub_sink, zeromq.sub_source),
    "push-pull": (zeromq.push_sink, zeromq.pull_source),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("input", type=Path, help="the cf32 samples that pc5 hears")
    parser.add_argument("output", type=Path, help="where to record what pc5 sends, as cf32")
    parser.add_argument(
        "--to-pc5",
        default="tcp://127.0.0.1:2001",
        metavar="ENDPOINT",
        help="pc5's rx_endpoint, which this binds (default: %(default)s)",
    )
    parser.add_argument(
        "--from-pc5",
        default="tcp://127.0.0.1:2000",
        metavar="ENDPOINT",
        help="pc5's tx_endpoint, which this connects to (default: %(default)s)",
    )
    parser.add_argument("--pattern", choices=PATTERNS, default="req-rep")
    parser.add_argument(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="give up after this long without a sample from pc5 (default: %(default)s)",
    )
    arguments = parser.parse_args()
    if not arguments.input.is_file() or arguments.input.stat().st_size < SAMPLE_BYTES:
        parser.error(f"{arguments.input} is not a file of cf32 samples")
    if arguments.output.exists() and arguments.output.samefile(arguments.input):
        parser.error("the output would overwrite the input")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    samples: int = arguments.input.stat().st_size // SAMPLE_BYTES
    make_sink, make_source = PATTERNS[arguments.pattern]

    graph = gr.top_block()
    heard = blocks.file_source(SAMPLE_BYTES, str(arguments.input), False)
    to_pc5 = make_sink(SAMPLE_BYTES, 1, arguments.to_pc5, POLL_MS, False)
    graph.connect(heard, to_pc5)
    from_pc5 = make_source(SAMPLE_BYTES, 1, arguments.from_pc5, POLL_MS, False)
    head = blocks.head(SAMPLE_BYTES, samples)
    sent = blocks.file_sink(SAMPLE_BYTES, str(arguments.output))
    graph.connect(from_pc5, head, sent)

    if arguments.pattern == "pub-sub":
        time.sleep(SUBSCRIPTION_S)
    graph.start()
    recorded, progressed_at = 0, time.monotonic()
    while recorded < samples and time.monotonic() - progressed_at < arguments.timeout:
        time.sleep(POLL_MS / 1000)
        if sent.nitems_read(0) > recorded:
            recorded, progressed_at = sent.nitems_read(0), time.monotonic()
    graph.stop()
    graph.wait()
    sent.close()
    print(f"recorded {recorded} of {samples} samples", file=sys.stderr)
    return 0 if recorded == samples else 1


if __name__ == "__main__":
    sys.exit(main())
