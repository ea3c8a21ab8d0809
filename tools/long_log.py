#!/usr/bin/env python3
"""Make a long event log from a short one, by repeating it at later times.

    long_log.py HOURS PERIOD_S < short.jsonl > long.jsonl

Give the logs of several vehicles the same period, which is longer than each.
"""

import argparse
import re
import sys
from datetime import datetime, timedelta

SECOND = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", type=float)
    parser.add_argument("period_s", type=int)
    arguments = parser.parse_args()
    header, _, events = sys.stdin.read().partition("\n")
    print(header)
    times = {text: datetime.fromisoformat(text) for text in SECOND.findall(events)}
    pieces = re.split(f"({SECOND.pattern})", events)
    originals = pieces[1::2]
    for later_s in range(0, round(3600 * arguments.hours), arguments.period_s):
        later = {text: (at + timedelta(seconds=later_s)).isoformat() for text, at in times.items()}
        pieces[1::2] = [later[text] for text in originals]
        sys.stdout.write("".join(pieces))


if __name__ == "__main__":
    main()
