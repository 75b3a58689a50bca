"""The GPU path. Without a GPU, a stand-in check; with one, the real thing."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import sannbf_hpc
from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.campaign.publish import adopt, publish
from sannbf_hpc.campaign.run import run_submitted_stage
from sannbf_hpc.campaign.supervisor import Silent
from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.observables import Observables
from sannbf_hpc.estimators.summary import summarize
from sannbf_hpc.hamiltonian.integrals import sector_of
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.objectives import Infidelity
from sannbf_hpc.optimize.safeguards import Fallback
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import OBSERVABLES, Estimate
from sannbf_hpc.settings.files import load_settings, settings_without_system
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.estimation import exact_sums
from sannbf_hpc.solver.memory import Hardware, plan_memory
from sannbf_hpc.solver.parts import first_state, optimization_of
from sannbf_hpc.solver.problem import Machine
from sannbf_hpc.solver.values import Training
from sannbf_hpc.store.checkpoints import training_from, training_record
from sannbf_hpc.store.folder import RunFolder
from tests.estimators.test_observables import sampled_sums
from tests.systems import CPU, MPIEXEC, chain, here, problem_of, stepped, subject_of, write_campaign

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
PRODUCT_STATE = {(site, min(site, 3), min(site, 2), (3, 3, 1, 0, 0)[site]): np.ones((1, 1)) for site in range(5)}


def whole_job(device, method, kind="sa-nnbf", backend="torch"):
    """Fit, step, store and load, and measure everything."""
    hamiltonian = chain(5, orbitals="canonical")
    mps = MatrixProductState(hamiltonian.sector, PRODUCT_STATE, device)
    problem = problem_of(
        hamiltonian, device=device, mps=mps, ansatz__backend=backend, ansatz__kind=kind, sampler__method=method,
        sampler__walkers=64, sampler__burn_in=10, local_energy__samples=10, estimate__samples=64,
        estimate__observables=list(OBSERVABLES), estimate__groups={"a": [0, 1]},
    )  # fmt: skip
    fitting, optimization = optimization_of(problem, "fit", Infidelity(World(), mps)), optimization_of(problem, "test")
    fitted = stepped(fitting, fitting.begin(first_state(problem)))[0]
    progress = stepped(optimization, optimization.begin(problem.ansatz.state(fitted.average), fitted.walkers))[0]
    stored = training_from(training_record(Training(progress, [], Fallback.at(progress), "")))
    state = problem.ansatz.state(stepped(optimization, stored.progress.on(device))[0].parameters)
    assert state.parameters.device.type == device.type
    sums = exact_sums(subject_of(problem, state), 0.0) if method == "exact" else sampled_sums(problem, state, 2)
    return summarize(sums, 0.0, 0.0, 2).energy


@pytest.mark.parametrize("backend", ["torch", "warp"])
@pytest.mark.parametrize("method, kind", [("metropolis", "sa-nnbf"), ("exact", "nnbf")])
def test_no_tensor_is_made_on_the_default_device(method, kind, backend):
    """With "meta" as the default, a tensor made without naming its device has no data, and the job fails."""
    expected = whole_job(CPU, method, kind, backend)
    with torch.device("meta"):
        assert whole_job(CPU, method, kind, backend) == expected
        with pytest.raises(RuntimeError):
            float(torch.ones(2, device=CPU) @ torch.ones(2))


@needs_gpu
@pytest.mark.parametrize("method", ["metropolis", "exact"])
@pytest.mark.parametrize("backend", ["torch", "warp"])
def test_a_gpu_gives_what_the_cpu_gives(method, backend):
    found = whole_job(torch.device("cuda", 0), method, backend=backend)
    assert found == pytest.approx(whole_job(CPU, method, backend=backend), abs=1e-6)


def test_ranks_take_the_visible_gpus_in_turn_and_none_is_a_clear_error(monkeypatch):
    world = World()
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for world.local_rank, index in enumerate((0, 1, 0)):
        assert world.claim_device("auto") == torch.device("cuda", index)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert world.claim_device("auto") == CPU
    with pytest.raises(InputError, match="sees no GPU"):
        world.claim_device("cuda")


def test_ranks_of_which_only_some_see_a_gpu_are_an_error(monkeypatch):
    monkeypatch.setattr(World, "gather_objects", lambda world, own: [4, own])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(InputError, match="Rank 1 sees no GPU, though others do"):
        World().claim_device("auto")


def test_the_result_of_a_submitted_run_needs_no_gpu_and_records_where_the_state_was_made(tmp_path, monkeypatch):
    """The jobs that sample get a device that calls itself cuda, and the result's job has none."""
    settings = load_settings(write_campaign(tmp_path / "c.toml", 2), ["device=cuda", "optimizer.steps=2"])
    folder = RunFolder(tmp_path / "out")
    plan = checked_plan(settings, folder, None)[0]
    adopt(folder, plan)
    for stage in plan.stages:
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "device_count", lambda: 0)
            if stage.work.samples:
                patch.setattr(World, "claim_device", lambda world, name: CPU)
                patch.setattr(Machine, "description", ("cuda", "warp"))
            run_submitted_stage(World(), folder, stage.label, 1, None, Silent())
    publish(folder, plan)
    recorded = sannbf_hpc.load(folder.path).result["settings"]
    assert (recorded["device"], recorded["ansatz"]["backend"]) == ("cuda", "warp")


def test_a_run_that_the_card_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("sannbf_hpc.solver.problem.card_budget", lambda *_: 1000.0)
    done = here("run", write_campaign(tmp_path / "c.toml"), "--out", tmp_path / "out", status=2)
    assert "on each rank's GPU" in done.output and "Lower `" in done.output


def test_a_card_holds_the_two_body_density_matrix_of_one_group_only():
    sector = sector_of(76, 113, 3)
    plain, with_rdm2 = (
        plan_memory(
            resolved_stages(settings_without_system({"estimate.observables": names}), sector)[0], sector, Hardware()
        )
        for names in (["rdm1"], ["rdm1", "rdm2"])
    )
    copy = 8 * 76**4
    assert copy <= with_rdm2.on_card - plain.on_card < 4 * copy and with_rdm2.arrays - plain.arrays > 32 * copy

    observables = Observables(sector_of(3, 2, 0), Estimate(observables=("rdm2",)))
    sums = observables.empty_sums(32)
    lent = observables.lent(sums, 5, torch.device("meta"))
    with pytest.raises(NotImplementedError, match="meta"), lent as own:  # which has no numbers to give back
        assert own["two_body"].is_meta and own["two_body"].shape == (3,) * 4
    assert all(values.device == CPU for values in sums.values())


def test_ranks_agree_on_the_workspace_and_long_messages_go_in_parts():
    program = """
import torch
from sannbf_hpc import parallel
from sannbf_hpc.selftest.systems import hubbard_ring, problem_on
from sannbf_hpc.solver.memory import Hardware

world = parallel.World.launched()
hardware = Hardware("cpu", "torch", 0.29 if world.rank else 8.0)
workspace = problem_on(world, hardware, hubbard_ring(4, 4), {}).machine.kernels.workspace
assert world.gather_objects(workspace) == [2**23] * 2, workspace
parallel._LONGEST_MESSAGE = 5
whole = torch.arange(21.0).view(7, 3)
assert torch.equal(world.concatenate(whole[2:] if world.rank else whole[:2]), whole)
assert torch.equal(world.sum(whole * (1 + world.rank)), 3 * whole)
assert torch.equal(world.broadcast(whole * world.rank, 1), whole)
"""
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", program], check=True, timeout=200)
