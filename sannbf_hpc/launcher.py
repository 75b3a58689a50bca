"""What mpirun or srun has given this process, read without starting MPI: its rank, cores, memory and GPUs."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
_LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")
_LOCAL_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE",
)  # fmt: skip
_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "MV2_COMM", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_STEP")
#: The user's own choices for Open MPI, which a launcher that we start should still see.
_SETTING_PREFIXES = ("OMPI_MCA_", "OMPI_ALLOW_", "PMIX_MCA_")
_OPEN_MPI_DAEMONS = ("mpirun", "mpiexec", "orterun", "orted", "prterun", "prted")
_ASKS_FOR_PLACES = re.compile(r"bind.to|map.by|rankfile|cpu.(set|list)|cpus.per|(binding|mapping)_policy|rank_file")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_CONTROL_GROUPS = Path("/proc/self/cgroup")
CORES_VARIABLE = "SANNBF_CORES"


def first_number(*names: str) -> int | None:
    """The number that the first of these variables to be set begins with."""
    found = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
    return next((int(match[0]) for match in found if match), None)


def launcher_size() -> int | None:
    return first_number(*_SIZE_VARIABLES)


def launcher_rank() -> int:
    return first_number(*_RANK_VARIABLES) or 0


def local_rank() -> int:
    """Among the processes on this host."""
    return first_number(*_LOCAL_RANK_VARIABLES) or 0


def local_size() -> int:
    return first_number(*_LOCAL_SIZE_VARIABLES) or 1


def is_open_mpi() -> bool:
    """Whether its launcher started this process."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def environment_without_launcher() -> dict[str, str]:
    """The environment for a child process that must not take itself for a rank."""
    kept = _SETTING_PREFIXES if launcher_size() is None else ()
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(kept) or not name.startswith(_LAUNCHER_PREFIXES)
    }


def available_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def processes_sharing_cores() -> int:
    """How many of the launcher's processes run on this one's cores, if they are spread evenly."""
    if local_size() == 1 or not hasattr(os, "sched_getaffinity"):
        return 1
    widest = max(len(_cores_of(process)) for process in (os.getpid(), *_ancestors()))
    return max(1, round(local_size() * len(available_cores()) / widest))


def take_own_cores() -> None:
    """Undo Open MPI's default binding where it leaves cores idle, or ignores those that `submit` has dealt this job.

    It binds each of one or two ranks to one core, counted from the first of the machine.
    """
    if not is_open_mpi() or not hasattr(os, "sched_setaffinity"):
        return
    with suppress(OSError, ValueError):
        daemon = next((own for own in _ancestors() if _read(own, "comm").startswith(_OPEN_MPI_DAEMONS)), None)
        if daemon is None or _ASKS_FOR_PLACES.search(" ".join([_read(daemon, "cmdline"), *os.environ])):
            return
        mine = available_cores()
        dealt = os.environ.get(CORES_VARIABLE)
        allowed = set(map(int, dealt.split(","))) if dealt else _cores_of(daemon)
        if allowed and (not mine <= allowed or len(mine) * local_size() < len(allowed)):
            for thread in os.listdir("/proc/self/task"):
                os.sched_setaffinity(int(thread), allowed)


def _read(process: int, name: str) -> str:
    return Path(f"/proc/{process}/{name}").read_text(errors="replace")


def _cores_of(process: int) -> set[int]:
    try:
        return os.sched_getaffinity(process)
    except OSError:
        return set()


def _ancestors() -> Iterator[int]:
    """Up to the launcher's daemon, past a wrapper script or two."""
    process = os.getppid()
    with suppress(OSError):
        for _ in range(3):
            if process <= 1:
                return
            yield process
            process = int(_read(process, "stat").rpartition(")")[2].split()[1])


def host_memory() -> float:
    """The machine's memory in bytes, or the lowest limit of this process's control groups, where a job's lies."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = ["0::/"]
    with suppress(OSError):
        groups += _OWN_CONTROL_GROUPS.read_text().splitlines()
    for _, controllers, name in (group.split(":", 2) for group in groups):
        if controllers not in ("", "memory"):
            continue
        own = Path(name.lstrip("/"))
        for folder in (own, *own.parents):
            file = _CONTROL_GROUPS / controllers / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def visible_gpus() -> list[str]:
    """Their names for CUDA_VISIBLE_DEVICES."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name.strip() not in ("", "-1")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]
