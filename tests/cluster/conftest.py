import os
import subprocess
import tempfile

import pytest

from tests.campaign.test_run import SMALL, options, outcome
from tests.systems import ROOT, require, sannbf, write_campaign


@pytest.fixture(scope="session")
def slurm():
    require("slurmctld", "slurmd", "sbatch", "munged")
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        subprocess.run([ROOT / "launch" / "private-slurm.sh", "start", folder], check=True)
        yield os.environ | {"SLURM_CONF": f"{folder}/slurm.conf"}
        subprocess.run([ROOT / "launch" / "private-slurm.sh", "stop", folder], check=True)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    words = [write_campaign(folder / "c.toml"), *options(SMALL | {"optimizer.steps": 3})]
    sannbf("run", *words, "--out", folder / "out", ranks=2)
    return words, outcome(folder / "out")
