#!/usr/bin/env python3
"""Print a script that fills a built-in NR configuration, every block new.

    load_script.py n47-40mhz wide 2 | pc5 generate -c n47-40mhz --script - -o load.cs16

`wide` is one 64QAM transmission over the whole pool in each slot; `many` is a QPSK or 16QAM one on
each sub-channel.
"""

import argparse
import json
import random
from collections.abc import Iterator
from typing import Any

SUBCHANNELS = {"n47-10mhz": 2, "n47-20mhz": 5, "n47-40mhz": 10}
# What those three have in common; `pc5 check` shows it.
SLOTS_PER_SECOND = 2000
SLOTS_PER_FRAME = 20
SLOTS_PER_CYCLE = 20480
SSB_PERIOD = 320
SSB_SLOTS = (2, 23)
RESERVED_SLOTS = (0, 10240)
PSFCH_PERIOD = 4


def events(subchannels: int, wide: bool, slots: int) -> Iterator[dict[str, Any]]:
    chance = random.Random(1)
    logical = 0
    for count in range(slots):
        slot = count % SLOTS_PER_CYCLE
        time = {"dfn": slot // SLOTS_PER_FRAME, "slot": slot % SLOTS_PER_FRAME}
        if slot == 0:
            logical = 0
        if slot % SSB_PERIOD in SSB_SLOTS:
            yield {"type": "ssb", **time, "slss_id": 337}
        elif slot not in RESERVED_SLOTS:
            for subchannel in range(1 if wide else subchannels):
                yield {
                    "type": "pssch",
                    **time,
                    "subchannel": subchannel,
                    "subchannels": subchannels if wide else 1,
                    "pscch_occ": chance.randrange(3),
                    "sci1": {
                        "mcs": 27 if wide else chance.randint(4, 16),
                        "beta_offset_index": 3 if wide else 1,
                        "psfch_overhead": int(logical % PSFCH_PERIOD == 0),
                    },
                    # With no payload, `generate` draws one from these.
                    "sci2": {
                        "harq_id": chance.randrange(16),
                        "source_id": chance.randrange(256),
                        "destination_id": chance.randrange(65536),
                    },
                }
            logical += 1


def main() -> None:
    parser = argparse.ArgumentParser(description="Print a script that fills a configuration.")
    parser.add_argument("config", choices=SUBCHANNELS)
    parser.add_argument("kind", choices=("wide", "many"))
    parser.add_argument("seconds", type=float)
    arguments = parser.parse_args()
    slots = round(arguments.seconds * SLOTS_PER_SECOND)
    for event in events(SUBCHANNELS[arguments.config], arguments.kind == "wide", slots):
        print(json.dumps(event))


if __name__ == "__main__":
    main()
