"""Time and memory of one call, on Linux. Both sides of a comparison use this."""

import ctypes
import re
import time
from pathlib import Path


def resident(name="VmRSS"):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def extra_bytes(work):
    """How far the call raises the resident memory."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident()
    work()
    return resident("VmHWM") - before
