"""SIGKILL at random moments: python benchmarks/kills.py [KILLS]

A small staged campaign runs on two ranks. A rank or the whole job is killed, and the same command is
given again. Whenever the campaign gets through, it must equal the unbroken one bit for bit.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
from sannbf_hpc.campaign.status import run_status  # noqa: E402
from sannbf_hpc.store.folder import RunFolder  # noqa: E402
from tests.campaign.test_run import outcome  # noqa: E402
from tests.cluster.test_pipeline import STAGED, STAGED_OPTIONS  # noqa: E402
from tests.systems import MPIEXEC, SANNBF, descendants, kill_tree, write_campaign  # noqa: E402

wanted, hit, campaigns = int(sys.argv[1]) if sys.argv[1:] else 50, Counter(), 0
random.seed(0)
with tempfile.TemporaryDirectory() as folder:
    words = [write_campaign(Path(folder, "c.toml"), text=STAGED), *STAGED_OPTIONS, "--set=optimizer.steps=30"]
    words += ["--set=pretrain.steps=30", "--set=estimate.samples=8192"]

    def start(name):
        command = [MPIEXEC, "-n", "2", *SANNBF, "run", *words, "--out", Path(folder, name)]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    begun = time.monotonic()
    assert start("whole").wait() == 0
    duration = time.monotonic() - begun
    while hit.total() < wanted:
        out = Path(folder, str(campaigns))
        while True:
            process = start(out.name)
            try:
                assert process.wait(random.uniform(0.1, 0.6) * duration if hit.total() < wanted else None) == 0
                break
            except subprocess.TimeoutExpired:
                stages = run_status(RunFolder(out))["stages"] if (out / "run.json").exists() else []
                ranks = descendants(process.pid)[1:3]  # the first is MPI's own helper
                if ranks and random.random() < 0.5:
                    os.kill(random.choice(ranks), signal.SIGKILL)
                    process.wait(30)
                else:
                    kill_tree(process)
                hit[next((stage["name"] for stage in stages if stage["state"] == "running"), "between stages")] += 1
        assert outcome(out) == outcome(Path(folder, "whole"))
        campaigns += 1
print(f"{hit.total()} kills in {campaigns} campaigns, each equal to the unbroken one: {dict(hit)}")
