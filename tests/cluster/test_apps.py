"""The sizes of a stage under Parsl's MPIExecutor."""

from types import SimpleNamespace

import pytest
from parsl.executors import MPIExecutor
from parsl.launchers import SimpleLauncher
from parsl.providers import PBSProProvider, SlurmProvider

from sannbf_hpc.cluster import apps
from sannbf_hpc.cluster.site import Resources, site_for_apps


@pytest.mark.parametrize(
    "provider, options, ranks, cores",
    [
        (SlurmProvider, {"cores_per_node": 64}, 64, 1),
        (SlurmProvider, {"cores_per_node": 64, "gpus_per_node": 4}, 4, 16),
        (SlurmProvider, {"cores_per_node": 64, "gres": "gpu:4"}, 4, 16),
        (SlurmProvider, {"gres": "nvme:1,gpu:a100:4"}, 4, 1),
        (SlurmProvider, {"cores_per_node": 8, "gres": "gpu:a100"}, 1, 8),
        (SlurmProvider, {"cores_per_node": 8, "gres": "nvme:100"}, 8, 1),
        (SlurmProvider, {"scheduler_options": "#SBATCH --gpus-per-node=h100:4"}, 4, 1),
        (SlurmProvider, {"scheduler_options": "#SBATCH --gpus=8"}, 4, 1),
        (PBSProProvider, {"cpus_per_node": 64, "select_options": "ngpus=4"}, 4, 16),
        (PBSProProvider, {"cpus_per_node": 64, "select_options": "ngpus=0"}, 64, 1),
    ],
)
def test_a_stage_has_a_rank_for_each_gpu_or_else_each_core_of_a_block(provider, options, ranks, cores):
    executor = MPIExecutor(
        provider=provider(nodes_per_block=2, launcher=SimpleLauncher(), **options), address="127.0.0.1"
    )
    resources = apps.filling_a_block(site_for_apps({}), [executor]).resources
    assert (resources.nodes, resources.ranks, resources.cores) == (2, 2 * ranks, cores)


def test_srun_is_told_the_cores_of_a_rank(monkeypatch):
    launchers = []
    monkeypatch.setenv("PARSL_MPI_PREFIX", "srun --ntasks 16")
    monkeypatch.setattr(apps, "Processes", lambda site, launcher: launchers.append(launcher))
    monkeypatch.setattr(apps.Watch, "complete", lambda watch, tasks: None)
    apps.sannbf_stage([SimpleNamespace(resources=Resources(cores=2))], site_for_apps({}), True, 0)
    assert launchers == ["srun --ntasks 16 --cpus-per-task=2"]
