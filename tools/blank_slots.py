#!/usr/bin/env python3
"""Copy a reference case with some slots blanked: their events removed, their samples zeroed.

    blank_slots.py CASE COPY DFN:SLOT...

The rest of a case that is wrong in a few slots can then still be compared sample by sample.
"""

import argparse
import json
import shutil
import tomllib
from pathlib import Path

SAMPLE_BYTES = {"ci16_le": 4, "cf32_le": 8}
# Slots differ slightly in length, so blanking stops within the guard symbol, which is silent.
BLANKED_SHARE = 0.96


def blank(case: Path, copy: Path, slots: set[str]) -> None:
    copy.mkdir(parents=True)
    for name in ("case.json", "config.toml", "recording.sigmf-meta"):
        shutil.copyfile(case / name, copy / name)
    header = json.loads((case / "recording.sigmf-meta").read_text())["global"]
    spacing_khz = tomllib.loads((case / "config.toml").read_text())["carrier"]["scs_khz"]
    sample_bytes = SAMPLE_BYTES[header["core:datatype"]] * header.get("core:num_channels", 1)
    length = int(header["core:sample_rate"] * 15e-3 / spacing_khz * BLANKED_SHARE) * sample_bytes

    samples = bytearray((case / "recording.sigmf-data").read_bytes())
    kept, unused = [], set(slots)
    for line in (case / "events.jsonl").read_text().splitlines(keepends=True):
        event = json.loads(line)
        slot = f"{event['dfn']}:{event['slot']}"
        if slot in slots:
            start = event["sample"] * sample_bytes
            samples[start : start + length] = bytes(length)
            unused.discard(slot)
        else:
            kept.append(line)
    if unused:
        raise SystemExit(f"{case} has no event in {', '.join(sorted(unused))}")
    (copy / "recording.sigmf-data").write_bytes(samples)
    (copy / "events.jsonl").write_text("".join(kept))


def main() -> None:
    parser = argparse.ArgumentParser(description="Copy a reference case with some slots blanked.")
    parser.add_argument("case", type=Path)
    parser.add_argument("copy", type=Path)
    parser.add_argument("slots", nargs="+", metavar="DFN:SLOT")
    arguments = parser.parse_args()
    blank(arguments.case, arguments.copy, set(arguments.slots))


if __name__ == "__main__":
    main()
