"""The stages as apps of a Parsl configuration that the user has made. Each app watches its stage's process."""

import os
import re
import runpy
import shlex
import sys
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import parsl
from parsl.executors import MPIExecutor

from sannbf_hpc.cluster.local import Processes
from sannbf_hpc.cluster.site import Site
from sannbf_hpc.cluster.tasks import Node, Task
from sannbf_hpc.cluster.watch import Watch
from sannbf_hpc.errors import InputError, Interrupted
from sannbf_hpc.launcher import available_cores, first_number

_STOP = ".stop"  # in a run's folder: the only way to reach an app that a worker has begun
# As in --gpus-per-node=a100:4, ngpus=4 and --gres=gpu:a100:4, and in --gpus=8.
_GPUS_OF_A_NODE = (
    r"(?:--gpus-per-node[= ](?:[\w.-]+:)?|(?<![\w-])n?gpus=)(\d+)\b"
    r"|--gres[= ](?:\S*,)?gpu\b(?:(?::[\w.-]+)?:(\d+)(?![\w:.-]))?"
)
_GPUS_OF_A_JOB = r"(?:--gpus[= ]|\s-G ?)(?:[\w.-]+:)?(\d+)\b"


def load_config(path: str) -> Any:
    """The `config` of a Python file, which is run for it.

    Raises:
        InputError: The file cannot be run, or has none.
    """
    try:
        config = runpy.run_path(path).get("config")
    except Exception as error:
        raise InputError(f"{path}: the site's `parsl_config` cannot be run: {error!r}") from None
    if not isinstance(config, parsl.Config):
        raise InputError(f"{path}: the site's `parsl_config` must set `config` to a parsl.Config.")
    return config


def chosen_executors(kernel: Any, labels: str | Sequence[str]) -> list[Any]:
    """Those of the loaded configuration with these labels, or all."""
    known = {executor.label: executor for executor in kernel.config.executors}
    wanted = list(known) if labels == "all" else [labels] if isinstance(labels, str) else list(labels)
    if not wanted or not set(wanted) <= set(known):
        raise InputError(f'`executors` must be "all" or labels among {", ".join(known)}, not {labels!r}.')
    return [known[label] for label in wanted]


def filling_a_block(site: Site, executors: list[Any]) -> Site:
    """Under an MPIExecutor, a stage that samples takes a whole block unless the site says otherwise."""
    provider = next((executor.provider for executor in executors if isinstance(executor, MPIExecutor)), None)
    if provider is None or site.resources.ranks or site.resources.gpus or site.resources.nodes > 1:
        return site
    nodes = provider.nodes_per_block
    cpus = getattr(provider, "cores_per_node", None) or getattr(provider, "cpus_per_node", None) or 1
    per_node = _gpus_per_node(provider) or cpus
    cores = site.resources.cores or max(cpus // per_node, 1)
    return replace(site, resources=replace(site.resources, nodes=nodes, ranks=nodes * per_node, cores=cores))


def _gpus_per_node(provider: Any) -> int:
    """Parsl's Slurm provider turns its `gpus_per_node` and `gres` into scheduler options, so those hold every way."""
    options = "\n".join(getattr(provider, name, None) or "" for name in ("scheduler_options", "select_options"))
    if found := re.search(_GPUS_OF_A_NODE, options):
        return int(found[1] or found[2] or 1)
    found = re.search(_GPUS_OF_A_JOB, options)
    return int(found[1]) // provider.nodes_per_block if found else 0


def submit_apps(nodes: dict[str, Node], site: Site, kernel: Any, executors: list[Any]) -> dict[str, Future]:
    """One app for each node. Stages that sample go to an MPIExecutor if there is one, and the others elsewhere."""
    with_mpi = [executor.label for executor in executors if isinstance(executor, MPIExecutor)]
    plain = [executor.label for executor in executors if executor.label not in with_mpi]
    pools = [executor for executor in executors if isinstance(executor, parsl.ThreadPoolExecutor)]
    threads = sum(pool.max_threads or len(available_cores()) for pool in pools)
    futures: dict[str, Future] = {}
    for node in nodes.values():
        (node.tasks[0].folder.path / _STOP).unlink(missing_ok=True)
    for label, node in nodes.items():
        task = node.tasks[0]
        uses_mpi = bool(with_mpi) and (task.stage.work.samples or not plain)
        app = parsl.python_app(sannbf_stage, data_flow_kernel=kernel, executors=with_mpi if uses_mpi else plain)
        ranks = task.resources.ranks or 1
        wanted = {
            "num_nodes": task.resources.nodes,
            "num_ranks": ranks,
            "ranks_per_node": ranks // task.resources.nodes,
        }
        earlier = [futures[need.name] for need in node.needs]
        futures[label] = app(
            node.tasks, site, uses_mpi, threads, *earlier, parsl_resource_specification=wanted if uses_mpi else {}
        )
    return futures


def ask_apps_to_stop(nodes: dict[str, Node]) -> None:
    for node in nodes.values():
        (node.tasks[0].folder.path / _STOP).touch()


def sannbf_stage(
    tasks: list[Task],
    site: Site,
    uses_mpi: bool,
    pool_threads: int,
    *earlier: None,
    parsl_resource_specification: Any = None,
) -> None:
    """On a worker, or on one of the caller's `pool_threads`. Parsl shows this function's name."""

    def check() -> None:
        if (tasks[0].folder.path / _STOP).exists():
            raise Interrupted("Stopped on request, with the work saved. Give the same command again to resume.")

    launcher = None
    if uses_mpi:  # the executor's prefix names mpiexec without a path
        own_programs = str(Path(site.python or sys.executable).parent)
        site = replace(site, setup=(f"PATH={shlex.quote(own_programs)}:$PATH", *site.setup))
        launcher = os.environ["PARSL_MPI_PREFIX"]
        if launcher.startswith("srun "):  # from Slurm 23.11, each rank would inherit the CPUs of the block's one task
            launcher += f" --cpus-per-task={tasks[0].resources.cores}"
    else:
        cores = _cores_of_a_rank(tasks[0], site, first_number("PARSL_WORKER_COUNT") or pool_threads or 1)
        site = replace(site, setup=(f"export OMP_NUM_THREADS={cores}", *site.setup))
    Watch(Processes(site, launcher), site.retries, lambda text: None, check).complete(tasks)


def _cores_of_a_rank(task: Task, site: Site, workers: int) -> int:
    """Those asked for, or a share of this worker's. Parsl sets OMP_NUM_THREADS where it has dealt out the cores."""
    asked = task.resources.cores or 1
    if site.resources.cores:
        return asked
    own = first_number("OMP_NUM_THREADS") or len(available_cores()) // workers
    return max(asked, own // (task.resources.ranks or 1))
