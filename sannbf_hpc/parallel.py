"""Ranks, their cores and devices, and collectives. The only importer of mpi4py."""

from __future__ import annotations

import os
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from sannbf_hpc import launcher
from sannbf_hpc.errors import InputError, SannbfError

if TYPE_CHECKING:
    import torch

T = TypeVar("T")

_MPICH_FAMILY = ("MPICH", "Intel MPI", "MVAPICH")
_LONGEST_MESSAGE = 2**28  # numbers: most MPI libraries count them, and some their bytes, in 32 bits
_PATIENCE = 5.0  # seconds for the other ranks to meet the same failure


@contextmanager
def borrowed_threads(world: World | None = None) -> Iterator[None]:
    """Give a caller's thread counts back, which `World.claim_device` changes for the whole process.

    With a `world`, they are first limited as that would.
    """
    import threadpoolctl
    import torch

    threads = torch.get_num_threads()
    try:
        with threadpoolctl.threadpool_limits(None):
            if world is not None:
                world.limit_threads()
            yield
    finally:
        torch.set_num_threads(threads)


def _set_affinities(own: set[int], others: set[int]) -> None:
    for thread in map(int, os.listdir("/proc/self/task")):
        with suppress(OSError):  # the thread has ended
            os.sched_setaffinity(thread, own if thread == threading.get_native_id() else others)


def even_share(total: int, rank: int, size: int) -> slice:
    return slice(total * rank // size, total * (rank + 1) // size)


class World:
    """The ranks of one job. `World()` is a single process and needs no MPI library."""

    def __init__(self, communicator: Any = None) -> None:
        self._comm = communicator
        self.rank = 0
        self.size = 1
        self.local_size = 1
        self.local_rank = 0
        self._device_buffers = False
        mine = launcher.available_cores()
        sharing = 1
        if communicator is not None:
            from mpi4py import MPI

            self.rank = communicator.rank
            self.size = communicator.size
            host = communicator.Split_type(MPI.COMM_TYPE_SHARED)
            self.local_rank = host.rank
            self.local_size = host.size
            sharing = sum(bool(mine & cores) for cores in host.allgather(mine))
            host.Free()
            self._device_buffers = mpi_is_cuda_aware()
        if launcher.local_size() > self.local_size and (launcher.launcher_size() or 1) > self.size:
            # The launcher has put processes of other communicators on this host too.
            self.local_rank = launcher.local_rank()
            self.local_size = launcher.local_size()
            sharing = launcher.processes_sharing_cores()
        self.threads = max(1, len(mine) // sharing)
        if asked := launcher.first_number("OMP_NUM_THREADS"):
            self.threads = min(self.threads, asked)

    @staticmethod
    def of(communicator: Any) -> World:
        """The ranks of a caller's own communicator, or for None all that the launcher started.

        Raises:
            InputError: It is no intracommunicator, or this process is not in it.
        """
        if communicator is None:
            return World.launched()
        MPI = sys.modules.get("mpi4py.MPI")
        if MPI is None or not isinstance(communicator, MPI.Intracomm) or not communicator:
            raise InputError("`comm` must be an mpi4py communicator that this process is in, such as MPI.COMM_SELF.")
        launcher.take_own_cores()
        _require_launchers_library(MPI)
        return World(communicator if communicator.size > 1 else None)

    @staticmethod
    def launched() -> World:
        """The world that the launcher started, checked against what MPI reports."""
        launcher.take_own_cores()
        expected = launcher.launcher_size()
        if expected == 1 or (expected is None and "PMIX_RANK" not in os.environ):
            return World()
        _choose_gpu_before_mpi()
        MPI = _started_mpi()
        _require_launchers_library(MPI)
        world = World(MPI.COMM_WORLD)  # a collective, so by now every rank of this host has attached
        _unlink_shared_segments()
        return world

    @property
    def library(self) -> str | None:
        """The MPI in use."""
        return None if self._comm is None else _library_name(sys.modules["mpi4py.MPI"])

    @property
    def takes_device_buffers(self) -> bool:
        return self._device_buffers

    @property
    def is_rank_zero(self) -> bool:
        return self.rank == 0

    def share(self, total: int) -> slice:
        """This rank's even part of `total` items."""
        return even_share(total, self.rank, self.size)

    @contextmanager
    def threads_apart(self) -> Iterator[None]:
        """Keep helper threads off this thread's core, in a rank that has all its cores to itself.

        Linux may otherwise wake a helper on the core that woke it, and two threads run slower than one.
        """
        import torch

        cores = launcher.available_cores()
        if sys.platform != "linux" or not 1 < self.threads == len(cores):
            yield
            return
        own = {sorted(cores)[os.getpid() % len(cores)]}
        torch.ones(2**20, device="cpu").sum()  # starts torch's threads, which would else inherit this one's core
        _set_affinities(own, cores - own)
        try:
            yield
        finally:
            _set_affinities(cores, cores)

    def limit_threads(self) -> None:
        """To this rank's share of the cores."""
        import threadpoolctl
        import torch

        # The compiled kernels spread over threads themselves and call numpy's BLAS from each.
        threadpoolctl.ThreadpoolController().select(internal_api="openblas").limit(limits=1)
        torch.set_num_threads(self.threads)

    def claim_device(self, name: str) -> torch.device:
        """Limit this rank's threads, and pick its device."""
        import torch

        self.limit_threads()
        gpus = 0 if name == "cpu" else torch.cuda.device_count()
        counts = self.gather_objects(gpus)
        if any(counts) and not all(counts):
            raise InputError(
                f"Rank {counts.index(0)} sees no GPU, though others do. Check the driver and CUDA_VISIBLE_DEVICES on "
                'its node, and that the job asks for GPUs on every node; or set device = "cpu".'
            )
        if not gpus:
            if name == "cuda":
                raise InputError(
                    f'device = "cuda", but torch {torch.__version__} sees no GPU. Check the driver, '
                    'CUDA_VISIBLE_DEVICES and that torch is a CUDA build, or set device = "cpu".'
                )
            return torch.device("cpu")
        device = torch.device("cuda", self.local_rank % gpus)
        torch.cuda.set_device(device)
        torch.backends.cuda.matmul.allow_tf32 = False  # its ten bits would drown the Gram matrix's damping
        torch.backends.cudnn.allow_tf32 = False
        return device

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._comm is None:
            return tensor
        sent = self._staged(tensor)
        total = sent.new_empty(sent.shape)
        for part, summed in zip(_messages(sent), _messages(total), strict=True):
            self._comm.Allreduce(part, summed)
        return total.to(tensor.device)

    def concatenate(self, tensor: torch.Tensor) -> torch.Tensor:
        """Every rank's rows, in rank order, on every rank."""
        if self._comm is None:
            return tensor
        rows = self._comm.allgather(len(tensor))
        sent = self._staged(tensor)
        whole = sent.new_empty((sum(rows), *sent.shape[1:]))
        row_size = sent.shape[1:].numel()
        if whole.numel() < _LONGEST_MESSAGE:
            self._comm.Allgatherv(_buffer(sent), [_buffer(whole), [count * row_size for count in rows]])
        else:
            blocks = whole.split(rows)
            blocks[self.rank].copy_(sent)
            for source, block in enumerate(blocks):
                self.broadcast(block, source)
        return whole.to(tensor.device)

    def broadcast(self, tensor: torch.Tensor, source: int = 0) -> torch.Tensor:
        """The tensor of rank `source`. The others pass one of the same shape, which may be overwritten."""
        if self._comm is None:
            return tensor
        staged = self._staged(tensor)
        for part in _messages(staged):
            self._comm.Bcast(part, root=source)
        return staged.to(tensor.device)

    def gather_objects(self, value: T) -> list[T]:
        return [value] if self._comm is None else self._comm.allgather(value)

    def on_rank_zero(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone; every rank gets its result or its SannbfError."""
        if self._comm is None:
            return work()
        [outcome] = self.one_on_each([work])
        if isinstance(outcome, SannbfError):
            raise outcome
        return outcome

    def one_on_each(self, works: Sequence[Callable[[], T]]) -> list[T | SannbfError]:
        """Have each of the first ranks do the work of its number; every rank gets all their results or errors."""
        outcome: Any = None
        if self.rank < len(works):
            try:
                outcome = works[self.rank]()
            except SannbfError as error:
                outcome = error
        if self._comm is None:
            return [outcome]
        from mpi4py.util import pkl5

        # A blocking collective spins, and would take the cores that the busy ranks are using.
        waiting = self._comm.Ibarrier()
        while not waiting.Test():
            time.sleep(0.001)
        return [pkl5.Intracomm(self._comm).bcast(outcome, source) for source in range(len(works))]

    def everyone_arrives(self, seconds: float) -> bool:
        """Whether all ranks get here in time: tells a shared failure from one rank's own."""
        if self._comm is None:
            return True
        deadline = time.monotonic() + seconds
        tag = 911
        for other in range(self.size):
            self._comm.Isend(b"", other, tag)
        heard = [self._comm.Irecv(bytearray(), other, tag) for other in range(self.size)]
        while not all(request.Test() for request in heard):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An exception that all ranks share is raised in each. One that only some have ends the job.

        The others would wait in their next collective for ever, and MPI has no way to call them out of it.
        """
        try:
            yield
        except BaseException:
            if not self.everyone_arrives(_PATIENCE):
                traceback.print_exc()
                print(f"Rank {self.rank} failed alone, so all ranks are ended.", file=sys.stderr)
                self.abort(1)
            raise

    def exit_together(self, status: int) -> NoReturn:
        """All at once: a launcher that sees one rank end badly kills the rest, and would report that instead."""
        if self._comm is not None:
            from mpi4py import MPI

            sys.stdout.flush()
            sys.stderr.flush()
            self._comm.Barrier()
            MPI.Finalize()
            os._exit(status)
        sys.exit(status)

    def abort(self, status: int) -> NoReturn:
        """End every rank."""
        sys.stderr.flush()
        if self._comm is not None:
            time.sleep(0.1)  # the launcher drops output that it has not yet forwarded
            self._comm.Abort(status)
        sys.exit(status)

    def _staged(self, tensor: torch.Tensor) -> torch.Tensor:
        if tensor.is_cuda and self._device_buffers:
            import torch

            tensor = tensor.contiguous()
            torch.cuda.synchronize(tensor.device)  # MPI knows nothing of torch's streams
            return tensor
        return tensor.cpu().contiguous()


def _unlink_shared_segments() -> None:
    """Let MPICH's shared memory go with this process, however it ends.

    MPICH 5 names a segment after the job, and removes it only at a clean end. A killed job that Slurm requeues
    has the same name, finds the stale segment, and fails in MPI_Init every time.
    """
    with suppress(OSError):  # there is no /proc, or another rank was first
        for path in set(re.findall(rb" (/dev/shm/mpich_shm_\w+)$", Path("/proc/self/maps").read_bytes(), re.MULTILINE)):
            os.unlink(path)


def _buffer(tensor: torch.Tensor) -> Any:
    return tensor if tensor.is_cuda else tensor.numpy()


def _messages(tensor: torch.Tensor) -> list[Any]:
    """Return the buffers of a contiguous tensor's parts."""
    return [_buffer(part) for part in tensor.view(-1).split(_LONGEST_MESSAGE - 1)]


def _library_name(MPI: Any) -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()).strip("\0")


def _started_mpi() -> Any:
    """The library is looked at first, since MPICH under Open MPI's launcher may abort as it starts."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"Started on several ranks, but no MPI library loads ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or install this package with its `mpi` extra."
        ) from None
    is_told_of_pmix = "MPIR_CVAR_PMI_VERSION" in os.environ  # an MPICH that was built for it can run there
    if launcher.is_open_mpi() and MPI.get_vendor()[0] in _MPICH_FAMILY and not is_told_of_pmix:
        raise _wrong_library(MPI, "Open MPI's launcher started these processes")
    if not MPI.Is_initialized():
        MPI.Init_thread()
    return MPI


def _wrong_library(MPI: Any, sign: str) -> InputError:
    return InputError(
        f"{sign}: mpi4py uses {_library_name(MPI)}, which is not the launcher's MPI. Use that library's own mpiexec, "
        "or set MPI4PY_LIBMPI to the launcher's library. Nothing was written."
    )


def _require_launchers_library(MPI: Any) -> None:
    expected = launcher.launcher_size()
    size = MPI.COMM_WORLD.size
    if size != (expected or size) or launcher.launcher_rank() >= size:
        raise _wrong_library(MPI, f"The launcher started {expected or 'several'} processes, but MPI sees {size}")


def _choose_gpu_before_mpi() -> None:
    """A CUDA-aware MPI binds to the device that is current when it starts, which would be the first for all ranks."""
    if launcher.visible_gpus():
        import torch

        if count := torch.cuda.device_count():
            torch.cuda.set_device(launcher.local_rank() % count)


def mpi_is_cuda_aware() -> bool:
    """Ask the loaded library; SANNBF_CUDA_AWARE_MPI=0 or 1 overrides its answer."""
    import ctypes

    from mpi4py import MPI

    if (forced := launcher.first_number("SANNBF_CUDA_AWARE_MPI")) is not None:
        return bool(forced)
    vendor, version = MPI.get_vendor()
    # Before version 5 it answers how it was built, even where that support is switched off.
    is_switched_on = os.environ.get("OMPI_MCA_opal_cuda_support", "").lower() in ("1", "true")  # noqa: SIM112
    if vendor == "Open MPI" and version[0] < 5 and not is_switched_on:
        return False
    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return query is not None and query() == 1
