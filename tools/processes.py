"""Starting `pc5` processes that keep running."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

TIME_OUT_S = 60.0


def start(stack: ExitStack, command: list[str], ready: str) -> str:
    """Starts a process that ends with `stack`, and returns what it prints after `ready`."""
    log = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "log"
    with log.open("w") as output:
        process = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
    stack.callback(process.terminate)
    deadline = time.monotonic() + TIME_OUT_S
    while process.poll() is None and time.monotonic() < deadline:
        if found := re.search(ready + r"(.*)\n", log.read_text()):
            return found[1]
        time.sleep(0.02)
    sys.exit(f"{' '.join(command)} did not start:\n{log.read_text()}")
