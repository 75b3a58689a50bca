import json
import os
import re
import signal
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner

import sannbf_hpc
from sannbf_hpc.campaign.plan import PlannedStage
from sannbf_hpc.campaign.status import run_status
from sannbf_hpc.cli import commands
from sannbf_hpc.cluster.local import ThisMachine
from sannbf_hpc.cluster.site import Resources, Site, load_site
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.settings import Settings
from sannbf_hpc.solver.stages import stage_named
from sannbf_hpc.store.folder import RunFolder
from tests.campaign.test_run import SMALL, contents, options, outcome, saved_step
from tests.systems import ROOT, here, sannbf, wait_for, write_campaign

AWKWARD_NAME = "a b 'c' \"d\" $HOME `e` %j é"
STAGED = """
[spin_function]
method = "als"
[pretrain]
bond_dimension = 8
sweeps = 4
steps = 6
[estimate]
pieces = 2
groups = { "Fe $(x) 'é'" = [0, 1] }
[[stage]]
ansatz.hidden = 6
[[stage]]
ansatz.hidden = 10
"""
STAGED_OPTIONS = options({key: value for key, value in SMALL.items() if key != "ansatz.hidden"})
#: The program, which fails if it starts MPI or opens a socket.
OFFLINE_SANNBF = [
    sys.executable,
    "-c",
    "import sys; sys.modules['mpi4py'] = None; sys.addaudithook(lambda event, _: event in "
    "('socket.connect', 'socket.sendto', 'socket.getaddrinfo') and __import__('os')._exit(9)); from "
    "sannbf_hpc.cli import main; main()",
]


def test_submit_needs_no_mpi_or_socket_and_gives_what_run_gives_even_if_its_driver_is_killed(tmp_path):
    campaign, out = write_campaign(tmp_path / "c.toml", text=STAGED), tmp_path / AWKWARD_NAME
    words = [campaign, *STAGED_OPTIONS, "--set=stage.2.optimizer.steps=60", "--out"]
    here("run", *words, tmp_path / "whole")
    driver = subprocess.Popen([*OFFLINE_SANNBF, "submit", *words, out], stderr=subprocess.DEVNULL)
    wait_for(lambda: saved_step(out, "optimize2") >= 1)
    driver.kill()
    driver.wait()
    job = int(next(out.glob("stages/optimize2-*/job/process")).read_text())
    os.killpg(job, signal.SIGSTOP)  # so that it surely outlives the start of the next driver
    try:
        states = {stage["name"]: stage for stage in json.loads(here("status", out, "--json").stdout)["stages"]}
        assert [states[name]["state"] for name in ("dmrg", "optimize2", "result")] == ["finished", "running", "waiting"]
        assert states["optimize2"]["energy"] < 0 and states["optimize2"]["steps"] == 60
        second = subprocess.Popen(
            [*OFFLINE_SANNBF, "submit", *words, out], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
        )
        assert "its job is still running" in second.stderr.readline()
    finally:
        os.killpg(job, signal.SIGCONT)
    started = re.findall(r"(\w+)-\S+: started", second.stderr.read())
    assert second.wait() == 0 and sorted(started) == ["estimate1", "estimate2", "lanczos1", "lanczos2", "result"]
    assert outcome(out) == outcome(tmp_path / "whole")
    assert sannbf_hpc.load(out).result["lanczos"] == sannbf_hpc.load(tmp_path / "whole").result["lanczos"]
    before = contents(out / "stages")
    assert "started" not in here("submit", *words, out).stderr
    assert {path: data for path, (data, _) in before.items()} == {
        path: data for path, (data, _) in contents(out / "stages").items()
    }


@pytest.mark.slow
def test_a_scan_shares_stages_and_one_failure_stops_no_other(tmp_path):
    settings = SMALL | {"optimizer.rule": "adamw", "optimizer.steps": 3}
    (tmp_path / "site.toml").write_text("retries = 0")
    words = [
        write_campaign(tmp_path / "c.toml"),
        *options(settings),
        "--out",
        tmp_path / "scan",
        "--site",
        tmp_path / "site.toml",
    ]
    done = sannbf("submit", *words, "--scan", "optimizer.rate=1e60,0.001,-1", status=1)
    assert done.stderr.count("integrals-") == 2  # started, and finished
    rows = done.stdout.splitlines()[1:]
    assert (
        "not finite" in rows[0]
        and "stage.log" in rows[0]
        and re.match(r"rate=0.001 +-3\.", rows[1])
        and "above 0" in rows[2]
    )
    assert [run["state"] for run in json.loads(here("status", tmp_path / "scan", "--json").stdout)["runs"]] == [
        "failed",
        "finished",
    ]
    assert len((tmp_path / "scan" / "summary.csv").read_text().splitlines()) == 4


def test_a_stage_refuses_another_number_of_ranks(tmp_path):
    (tmp_path / "site.toml").write_text('launcher = "env"\n[resources.optimize]\nranks = 2')
    told = sannbf(
        "submit",
        write_campaign(tmp_path / "c.toml"),
        "--site",
        tmp_path / "site.toml",
        "--out",
        tmp_path / "out",
        status=2,
    ).stderr
    assert "asked for 2 ranks, but was started on 1" in told and "resubmitted" not in told
    assert run_status(RunFolder(tmp_path / "out"))["state"] == "failed"


def test_stages_side_by_side_get_their_own_cores_and_gpus(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    monkeypatch.setattr("sannbf_hpc.cluster.local.available_cores", lambda: {0, 1, 2, 3})
    task = Task(
        RunFolder(tmp_path),
        PlannedStage(stage_named("estimate1", (), None), "label", Settings()),
        Resources(ranks=1, cores=2, gpus=1),
    )
    machine, got = ThisMachine(Site(), [task]), []

    def third():
        with machine.reserved(task) as reservation:
            got.append(reservation)

    with machine.reserved(task) as first:
        with machine.reserved(task) as second:
            waiting = threading.Thread(target=third)
            waiting.start()
            waiting.join(0.2)
            assert ([*first.values()], [*second.values()], got) == (["0,1", "5"], ["2,3", "7"], [])
        waiting.join(30)
        assert got == [second]


@pytest.mark.slow
def test_the_driver_leaves_nothing_beside_its_folder(tmp_path):
    words = ["submit", write_campaign(tmp_path / "c.toml", 2), "--set=optimizer.steps=0"]
    assert subprocess.run([*OFFLINE_SANNBF, *words], cwd=tmp_path, capture_output=True).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.run", "c.toml"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ('scheduler = "slurm"', "needs `resources.walltime`"),
        ('schedular = "slurm"', "Did you mean `scheduler`"),
        ("[resources]\nranks = 0", "line 2: `resources.ranks` must be at least 1"),
        ("[resources.optimise]\nranks = 2", "names no stage"),
        ('[resources]\nwalltime = "soon"', "hours:minutes:seconds"),
        ('account = "a; touch b"', "must be a name"),
        ('scheduler = "pbs"\n[resources]\nwalltime = 60\nnodes = 2\nranks = 3', "multiple of `nodes`"),
        ('scheduler = "pbs"\n[resources]\nwalltime = 60\nmemory = "lots"', "number of GiB"),
        ('parsl_config = "absent.py"', "cannot be run"),
        ("[resources]\ngpus = 64", "this machine shows"),
    ],
)
def test_a_bad_site_file_is_refused_at_once(text, cause, tmp_path):
    (tmp_path / "site.toml").write_text(text)
    words = [
        "submit",
        str(write_campaign(tmp_path / "c.toml")),
        "--site",
        str(tmp_path / "site.toml"),
        "--out",
        str(tmp_path / "out"),
    ]
    answer = CliRunner().invoke(commands, words)
    assert answer.exit_code == 2 and cause in answer.stderr and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "name, lines",
    [
        ("slurm", ["#SBATCH --ntasks-per-node=16", "#SBATCH --time=720", "--ranks 16 --walltime 14100"]),
        (
            "slurm-gpu",
            [
                "#SBATCH --gpus-per-node=4",
                "#SBATCH --nodes=2",
                "--ntasks=8 --cpus-per-task=4",
                "--partition=gpu",
                "--mem=131072M",
            ],
        ),
        (
            "pbs",
            [
                "#PBS -l select=2:ncpus=16:mpiprocs=16",
                "#PBS -l walltime=04:00:00",
                '/mpiexec -n 32 -machinefile "$PBS_NODEFILE"',
            ],
        ),
        ("local", ["mpiexec -n 2"]),
    ],
)
def test_a_dry_run_prints_the_graph_and_scripts_of_each_shipped_site(name, lines, tmp_path):
    site = tmp_path / "site.toml"
    site.write_bytes((ROOT / "launch" / f"{name}.toml").read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_site(site) == load_site(ROOT / "launch" / f"{name}.toml")
    words = [
        "submit",
        str(write_campaign(tmp_path / "c.toml", text=STAGED)),
        "--site",
        str(site),
        "--out",
        str(tmp_path / "out"),
        "--dry-run",
    ]
    printed = CliRunner().invoke(commands, words, catch_exceptions=False).stdout
    assert re.search(r"pretrain-\S+ ← integrals-\w+, spin-\w+, dmrg-\w+", printed) and all(
        line in printed for line in lines
    )
    assert not (tmp_path / "out").exists()
