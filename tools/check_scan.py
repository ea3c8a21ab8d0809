#!/usr/bin/env python3
"""Scan reference recordings, and see that `decode` recovers their payloads with what was inferred.

    check_scan.py PC5 CASE...

A case is a folder with recording.sigmf-meta and events.jsonl. Its configuration is not read.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path


def payloads(lines: str) -> Counter[str]:
    """Those of the transport blocks among some events."""
    events = (json.loads(line) for line in lines.splitlines() if line.strip())
    return Counter(
        event["payload"] for event in events if event["type"] == "pssch" and "payload" in event
    )


def check(binary: str, case: Path) -> bool:
    recording = str(case / "recording.sigmf-meta")
    expected = payloads((case / "events.jsonl").read_text())
    with tempfile.TemporaryDirectory() as folder:
        config = str(Path(folder) / "inferred.toml")
        started = time.monotonic()
        command = [binary, "scan", recording, "--write-config", config]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.monotonic() - started
        command = [binary, "decode", recording, "--config", config, "--json"]
        decoded = subprocess.run(command, check=False, capture_output=True, text=True)
    missed = (expected - payloads(decoded.stdout)).total()
    passed = decoded.returncode == 0 and missed == 0
    print(
        f"{'ok  ' if passed else 'FAIL'} scan {case.name}: {expected.total() - missed} of "
        f"{expected.total()} payloads, in {seconds:.1f} s"
    )
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("cases", nargs="+", type=Path)
    arguments = parser.parse_args()
    results = [check(arguments.binary, case) for case in arguments.cases]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
