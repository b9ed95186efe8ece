"""Starts the crate's example programs."""

import atexit
import functools
import os
import subprocess


@functools.cache
def start(example: str) -> str:
    """Runs an example until the tests end, and returns the first line that it prints."""
    program = os.path.join(os.environ["EXAMPLES"], example)
    process = subprocess.Popen([program], stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    atexit.register(process.kill)
    assert process.stdout is not None
    line = process.stdout.readline().strip()
    assert "http://127.0.0.1:" in line, f"{example} did not start"
    return line
