"""What a benchmark has measured, kept as data: its tables and curves, with the command, the commit and the hardware."""

import datetime
import json
import os
import platform
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: The records that the manual shows. `measure.py` puts them here.
PUBLISHED = ROOT / "benchmarks" / "results"


def _git(*words):
    """It is "unknown" outside a checkout, and through the shell also where git is missing."""
    done = subprocess.run(" ".join(["git", *words]), shell=True, cwd=ROOT, capture_output=True, text=True)
    return done.stdout.strip() if done.returncode == 0 else "unknown"


#: Changes with the package's committed source and with nothing else, so that a run resumes only under its own code.
CODE = _git("rev-parse", "--short", "HEAD:sannbf_hpc")
RUNS = ROOT / "runs" / CODE


def has_uncommitted_code():
    """Records do not count, since `measure.py` itself changes them."""
    return _git("status", "--porcelain", "sannbf_hpc") != ""


def file_name(command):
    return re.sub(r"[^\w.=]+", "-", command.replace(".py", "")) + ".json"


def processor():
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return f"{cores} core{'s' * (cores > 1)} of {named[1] if named else platform.machine()}"


@cache
def _record():
    return {
        "command": " ".join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "commit": _git("rev-parse", "--short", "HEAD") + "-dirty" * has_uncommitted_code(),
        "code": CODE,
        "date": datetime.date.today().isoformat(),
        "hardware": processor(),
        "tables": [],
    }


def keep(**values):
    """Add to this command's record, which is saved at once."""
    record = _record()
    record.update(values)
    (RUNS / "results").mkdir(parents=True, exist_ok=True)
    (RUNS / "results" / file_name(record["command"])).write_text(as_text(record))


def as_text(record):
    """JSON with each row or point on a line of its own."""
    text = json.dumps(record, indent=1, ensure_ascii=False)
    return re.sub(r"\[\n[^\[\]{}]*?\n *\]", lambda row: re.sub(r"\n *", " ", row[0]), text) + "\n"


def table(*columns):
    _record()["tables"].append({"columns": columns, "rows": []})
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|", flush=True)


def row(*cells):
    cells = list(map(str, cells))
    _record()["tables"][-1]["rows"].append(cells)
    keep()
    print("| " + " | ".join(cells) + " |", flush=True)
