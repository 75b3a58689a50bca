import csv
import errno
import json
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.errors import DivergedError, InputError, StorageError
from sannbf_hpc.estimators.residuals import ResidualSpan
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.defaults import UPDATE_RULES
from sannbf_hpc.store import files
from sannbf_hpc.store.locks import locked
from tests.systems import (
    MPIEXEC,
    SANNBF,
    chain,
    descendants,
    ground_state,
    here,
    kill_tree,
    sannbf,
    wait_for,
    write_campaign,
)

SMALL = {
    "ansatz.hidden": 8, "sampler.method": "metropolis", "sampler.walkers": 64, "sampler.burn_in": 20,
    "local_energy.samples": 20, "optimizer.steps": 12, "estimate.samples": 1024, "checkpoint.seconds": 0,
}  # fmt: skip


def options(settings):
    return [f"--set={key}={value}" for key, value in settings.items()]


def outcome(folder):
    """All of a run that must repeat bit for bit."""
    result = json.loads((folder / "result.json").read_text())
    history = [row | {"seconds": 0} for row in csv.DictReader((folder / "history.csv").open())]
    assert [int(row["step"]) for row in history] == list(range(1, result["steps"] + 1))
    return {name: result[name] for name in ("energy", "energy_error", "variance", "s2", "observables")}, history


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def saved_step(folder, stage):
    records = [
        files.read_newest(path / ("sums.h5" if "estimate" in stage else "checkpoint.h5"))
        for path in folder.glob(f"stages/{stage}-*")
    ]
    return max((record.meta.get("step", record.meta.get("rounds")) for record in records if record), default=0)


@pytest.fixture
def campaign(tmp_path):
    return write_campaign(tmp_path / "c.toml")


def test_the_template_runs_as_it_is_without_mpi_or_a_network(tmp_path):
    (tmp_path / "c.toml").write_text(here("template").stdout, encoding="utf-8")
    program = (
        "import sys; sys.modules['mpi4py'] = None; sys.addaudithook(lambda event, _: event in "
        "('socket.connect', 'socket.getaddrinfo') and sys.exit(event)); from sannbf_hpc.cli import main; "
        "main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "run", "c.toml"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    result = json.loads((tmp_path / "c.run" / "result.json").read_text())
    assert 0 < result["energy"] - ground_state(chain(6, 2.0, unit="bohr"))[0] + 1e-6 < 1e-4
    assert (
        result["converged"]
        and result["warnings"] == []
        and result["format"] == files.FORMAT
        and abs(result["s2"]) < 1e-4
    )
    assert "Energy" in done.stdout and "optimize1 1/" in done.stderr and "\x1b" not in done.stderr


@pytest.mark.parametrize(
    "settings",
    [
        {"system.spin": 2, "sampler.method": "metropolis", "sampler.walkers": 256},
        {"system.electrons": 7, "ansatz.backend": "torch", "spin_function.method": "als"},
        {"ansatz.kind": "nnbf"},
        {"optimizer.rule": "adamw", "optimizer.steps": 250},
    ],
    ids=["triplet by chains", "holes on torch", "nnbf", "adamw"],
)
def test_runs_reach_the_exact_energy_of_their_spin(settings, campaign, tmp_path):
    run = sannbf_hpc.run(campaign, tmp_path / "out", {"estimate.samples": 8192} | settings)
    exact = ground_state(chain(6, 1.3, spin=settings.get("system.spin"), electrons=settings.get("system.electrons")))[0]
    assert -4 * run.energy_error < run.energy - exact < 1.6e-3  # four standard errors


def test_a_killed_run_resumes_and_ends_bit_for_bit_as_an_unbroken_one(tmp_path):
    campaign = write_campaign(tmp_path / "c.toml", text="[[stage]]\nansatz.hidden = 6\n[[stage]]\nansatz.hidden = 10")
    settings = SMALL | {"optimizer.steps": 25, "estimate.samples": 4096, "estimate.observables": "rdm1"}
    del settings["ansatz.hidden"]
    words, out = ["run", campaign, *options(settings), "--out"], tmp_path / "killed"
    sannbf(*words, tmp_path / "whole", ranks=2)
    for stage, whole_job in (("optimize1", True), ("optimize2", False), ("estimate1", True)):
        process = subprocess.Popen([MPIEXEC, "-n", "2", *SANNBF, *words, out], stderr=subprocess.DEVNULL)
        wait_for(lambda stage=stage: saved_step(out, stage) >= 2)
        if whole_job:
            kill_tree(process)
        else:
            os.kill(descendants(process.pid)[-1], signal.SIGKILL)
        assert process.wait(60) != 0 and not (out / "result.json").exists()
    assert "estimate1: resuming" in sannbf(*words, out, ranks=2).stderr
    assert outcome(out) == outcome(tmp_path / "whole")


def test_signals_and_a_time_budget_stop_all_ranks_and_other_ranks_and_walkers_resume(campaign, tmp_path):
    out, step = tmp_path / "out", 0
    words = ["run", campaign, "--out", out, *options(SMALL | {"optimizer.steps": 10**6, "checkpoint.seconds": 1000})]
    for number, launcher in ((signal.SIGTERM, []), (signal.SIGINT, []), (signal.SIGUSR1, [MPIEXEC, "-n", "2"])):
        process = subprocess.Popen([*launcher, *SANNBF, *words], stderr=subprocess.PIPE, text=True)
        assert any("/1000000" in line for line in process.stderr)
        os.kill(descendants(process.pid)[-1] if launcher else process.pid, number)
        assert f"Stopped by {number.name}" in process.stderr.read() and process.wait(30) == 75
        assert step < (step := saved_step(out, "optimize1"))
    told = here(*words, "--set=sampler.walkers=80", "--set=checkpoint.walltime=0.01", status=75).stderr
    assert f"resuming at step {step}, chains kept, with sampler.walkers 64 → 80, ranks 2 → 1" in told
    assert saved_step(out, "optimize1") == step + 1
    assert "has not finished" in here("estimate", out).stdout


def test_more_steps_continue_a_finished_run_and_other_changes_redo_only_what_they_touch(campaign, tmp_path):
    out = tmp_path / "out"
    sannbf_hpc.run(campaign, out, SMALL)
    first = contents(out / "stages")
    sannbf_hpc.run(campaign, out, SMALL | {"optimizer.steps": 20})
    sannbf_hpc.run(campaign, tmp_path / "whole", SMALL | {"optimizer.steps": 20})
    assert outcome(out) == outcome(tmp_path / "whole")
    early_seconds = [row["seconds"] for row in csv.DictReader((out / "history.csv").open())][:12]
    assert sannbf_hpc.run(campaign, out, SMALL | {"estimate.samples": 512}).result["steps"] == 12
    assert early_seconds == [
        row["seconds"] for row in csv.DictReader((out / "history.csv").open())
    ]  # continued, not redone
    assert first.items() <= contents(out / "stages").items()
    assert [len(list(out.glob(f"stages/{name}-*"))) for name in ("integrals", "optimize1", "estimate1")] == [1, 2, 3]


def test_the_same_settings_resume_the_stored_plan_when_the_defaults_have_changed(campaign, tmp_path, monkeypatch):
    energy = sannbf_hpc.run(campaign, tmp_path / "out", SMALL).energy
    monkeypatch.setitem(UPDATE_RULES["spring"], "rate", 0.1)
    assert sannbf_hpc.run(campaign, tmp_path / "out", SMALL).energy == energy
    assert sannbf_hpc.run(campaign, tmp_path / "new", SMALL).energy != energy


def test_another_system_or_a_second_writer_is_refused_and_the_folder_is_untouched(campaign, tmp_path):
    out = tmp_path / "out"
    sannbf_hpc.run(campaign, out, SMALL)
    before = contents(out)
    for other in ({"system.spin": 2}, {"system.unit": "bohr"}, {"system.electrons": 4}):
        with pytest.raises(InputError, match="another system"):
            sannbf_hpc.run(campaign, out, SMALL | other)
    assert contents(out) == before
    with locked(out), pytest.raises(InputError, match=f"in use by another run .process {os.getpid()}"):
        sannbf_hpc.run(campaign, out, SMALL)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data[:-900] + bytes(800) + data[-100:]],
    ids=["cut", "zeroed"],
)
def test_a_damaged_newest_checkpoint_falls_back_with_a_warning(damage, campaign, tmp_path):
    out = tmp_path / "out"
    here("run", campaign, "--out", out, *options(SMALL))
    expected, (newest,) = outcome(out), out.glob("stages/optimize1-*/checkpoint.h5")
    newest.write_bytes(damage(newest.read_bytes()))
    assert "falls back" in here("run", campaign, "--out", out, *options(SMALL)).stderr
    assert outcome(out) == expected


def test_a_full_disk_is_a_clear_error_and_loses_nothing_saved(campaign, tmp_path, monkeypatch):
    out, real_sync = tmp_path / "out", os.fsync

    def sync_until_full(descriptor):
        if saved_step(out, "optimize1") >= 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real_sync(descriptor)

    with (
        monkeypatch.context() as patch,
        pytest.raises(StorageError, match="checkpoint.h5: cannot be written: No space left"),
    ):
        patch.setattr(os, "fsync", sync_until_full)
        sannbf_hpc.run(campaign, out, SMALL)
    assert saved_step(out, "optimize1") == 5 and not list(out.rglob("*.partial"))
    sannbf_hpc.run(campaign, out, SMALL)
    sannbf_hpc.run(campaign, tmp_path / "whole", SMALL)
    assert outcome(out) == outcome(tmp_path / "whole")


def test_a_diverging_run_ends_in_a_clear_error_with_its_checkpoint_whole(campaign, tmp_path):
    with pytest.raises(DivergedError, match="not finite"):
        sannbf_hpc.run(campaign, tmp_path / "out", SMALL | {"optimizer.rule": "adamw", "optimizer.rate": 1e60})
    assert np.isfinite(
        files.read_record(next(tmp_path.glob("out/stages/optimize1-*/checkpoint.h5"))).arrays["parameters"]
    ).all()
    (failed,) = [
        stage
        for stage in json.loads(here("status", tmp_path / "out", "--json").stdout)["stages"]
        if stage["state"] == "failed"
    ]
    assert "not finite" in failed["cause"] and os.path.exists(failed["log"])


@pytest.mark.parametrize("backend", ["numba", pytest.param("torch", marks=pytest.mark.slow), "warp"])
def test_results_do_not_depend_on_the_memory_budget(campaign, tmp_path, monkeypatch, backend):
    settings = SMALL | {
        "ansatz.precision": "float64",
        "ansatz.backend": backend,
        "optimizer.steps": 3,
        "estimate.samples": 64,
    }
    settings |= {"estimate.observables": ["rdm2", "renyi2", "spin_correlation"]}
    usual = sannbf_hpc.run(campaign, tmp_path / "usual", settings)
    monkeypatch.setattr("sannbf_hpc.solver.memory._USUAL_WORKSPACE", 2**16)
    tight = sannbf_hpc.run(campaign, tmp_path / "tight", settings)
    assert tight.energy == pytest.approx(usual.energy, abs=1e-8)
    for name, entry in usual.result["observables"].items():
        np.testing.assert_allclose(tight.result["observables"][name]["value"], entry["value"], atol=1e-7)


def test_estimate_takes_pieces_or_goes_on_to_a_wanted_error(campaign, tmp_path):
    run = sannbf_hpc.run(campaign, tmp_path / "out", SMALL)
    energy, error = run.energy, run.energy_error
    again = run.measure(settings={"estimate.pieces": 2, "estimate.error": error / 2, "seed": 5})["energy"]
    assert again[1] <= error / 2 and run.result["sampling"]["samples"] > 2048
    assert 0 < abs(again[0] - energy) < 4 * np.hypot(error, again[1])  # four standard errors
    with pytest.raises(InputError, match="another state"):
        run.measure(settings={"ansatz.hidden": 9})


def test_estimate_keeps_the_stored_choices_when_the_defaults_have_changed(campaign, tmp_path, monkeypatch):
    settings = {"sampler.method": "metropolis", "sampler.walkers": 64, "optimizer.steps": 5, "estimate.samples": 512}
    run = sannbf_hpc.run(campaign, tmp_path / "out", settings)
    energy = run.energy
    monkeypatch.setattr("sannbf_hpc.solver.defaults._SHORT_ROW", 0)
    assert run.measure()["energy"][0] == energy and run.result["settings"]["local_energy"]["threshold"] == 0


def test_measure_takes_nested_keys_and_groups_keep_their_case(campaign, tmp_path):
    run = sannbf_hpc.run(campaign, tmp_path / "out", SMALL)
    nested = {"estimate": {"samples": 256, "groups": {"Fe1": [0, 1]}}, "ansatz": {"precision": "float64"}}
    run.measure(settings=nested | {"estimate.groups.Fe2": [4, 5]})
    assert run.result["observables"]["group_spin_correlation"]["groups"] == ["Fe1", "Fe2"]
    assert run.result["sampling"]["samples"] == 256 and run.result["settings"]["ansatz"]["precision"] == "float64"
    here("estimate", run.folder, "--set=ESTIMATE.Groups.LeftSide=[0]")
    assert sannbf_hpc.load(run.folder).result["settings"]["estimate"]["groups"] == {"LeftSide": [0]}
    with pytest.raises(InputError, match="ansatz.hidden: that would make another state"):
        run.measure(settings={"ansatz": {"hidden": 9}})


def test_a_budget_ends_the_run_with_its_estimate_and_a_larger_one_continues_it(campaign, tmp_path, monkeypatch):
    """The clock counts a second for each step, and for each round of the Lanczos step."""
    steps, rounds, real_step, real_terms = [], [], Optimization.step, ResidualSpan.terms
    monkeypatch.setattr(Optimization, "step", lambda *given: steps.append(1) or real_step(*given))
    monkeypatch.setattr(ResidualSpan, "terms", lambda *given: rounds.append(1) or real_terms(*given))
    clock = SimpleNamespace(monotonic=lambda: 1.0 + len(steps) + len(rounds))
    for module in ("solver.listener", "campaign.run"):
        monkeypatch.setattr(f"sannbf_hpc.{module}.time", clock)
    settings = {key: value for key, value in SMALL.items() if key != "optimizer.steps"}
    for minutes in (0.5, 1):
        result = sannbf_hpc.run(campaign, tmp_path / "out", settings | {"optimizer.minutes": minutes}).result
        assert result["stop_reason"] == "time limit" and 33 * minutes < result["steps"] == len(steps) < 42 * minutes
        assert result["lanczos"] and 50 * minutes < result["seconds"] <= 60 * minutes


def test_frozen_chains_are_never_reported_as_converged(tmp_path):
    (tmp_path / "c.toml").write_text('[system]\natoms = "N 0 0 0; N 0 0 1.1"\nfrozen = 2')
    settings = {
        "sampler.moves": "single",
        "sampler.exponent": 2,
        "sampler.walkers": 128,
        "estimate.samples": 4096,
        "optimizer.steps": 100,
    }
    result = sannbf_hpc.run(tmp_path / "c.toml", tmp_path / "out", settings).result
    assert not result["converged"] and any("sampler.moves" in warning for warning in result["warnings"])


def test_a_failure_on_one_rank_ends_all_under_a_shell_wrapper_too(campaign, tmp_path):
    program = (
        "import os; from sannbf_hpc.optimize import direction; from sannbf_hpc.cli import main\n"
        "if os.environ['PMI_RANK'] == '1': direction.minsr = None\nmain()"
    )
    wrapped = [
        "sh",
        "-c",
        '"$@"; exit 0',
        "sh",
        sys.executable,
        "-c",
        program,
        "run",
        campaign,
        "--out",
        tmp_path / "out",
        *options(SMALL),
    ]
    done = subprocess.run([MPIEXEC, "-n", "2", *wrapped], capture_output=True, text=True, timeout=200)
    assert done.returncode != 0 and "NoneType" in done.stderr


def test_an_exception_on_one_rank_of_a_python_program_ends_all(campaign, tmp_path):
    program = (
        "import os, sys, sannbf_hpc; from sannbf_hpc.optimize import direction\n"
        "if os.environ['PMI_RANK'] == '1': direction.minsr = None\n"
        f"try: sannbf_hpc.run(*sys.argv[1:], {SMALL})\n"
        "except TypeError: pass"
    )
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", program, campaign, tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode != 0 and "NoneType" in done.stderr and "Rank 1 failed alone" in done.stderr


def test_another_mpi_than_the_launchers_stops_before_writing(campaign, tmp_path):
    told = sannbf(
        "run", campaign, "--out", tmp_path / "out", status=2, env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"}
    ).stderr
    assert "MPICH" in told and not (tmp_path / "out").exists()


def test_ranks_times_threads_stay_within_the_cores():
    program = (
        "import os, threadpoolctl, torch, numpy; from sannbf_hpc.parallel import World\n"
        "world = World.launched(); world.claim_device('cpu')\n"
        "most = max(world.threads, torch.get_num_threads(), *(pool['num_threads'] for pool in "
        "threadpoolctl.threadpool_info()))\n"
        "assert most == max(1, len(os.sched_getaffinity(0)) // 2), most"
    )
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert (
        subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", program], env=environment, timeout=200).returncode
        == 0
    )
