"""What a stage works on: the machine, its choices, and what earlier stages made."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import torch

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.linear_backflow import LinearBackflow
from sannbf_hpc.ansatz.modules import seeded
from sannbf_hpc.ansatz.start import output_scales
from sannbf_hpc.ansatz.state import determinant_form
from sannbf_hpc.ansatz.transformer import Transformer
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Excitations, Kernels
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.choices import AnsatzChoices, Choices
from sannbf_hpc.solver.memory import Hardware, has_warp, plan_memory, shape_of
from sannbf_hpc.solver.values import Coupling, LowerState, Prepared
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.starts.values import Start
from sannbf_hpc.streams import Stream

_LARGEST_GPU_WORKSPACE = 2**33
_ARRAYS_SHARE = 0.7  # of a card: the workspace takes up to a quarter, and the driver some


def _usual_backend(device: torch.device) -> str:
    """torch calls AMD's cards "cuda" too, and Warp has no target for them."""
    if device.type == "cpu":
        return "numba"
    return "warp" if torch.version.hip is None and has_warp() else "torch"


def _ranks_on_card(ranks_on_host: int) -> int:
    return math.ceil(ranks_on_host / torch.cuda.device_count())


def gpu_workspace(device: torch.device, ranks_on_host: int) -> int:
    """A quarter of this rank's share of what is free on its card, as a power of two, so that chunks seldom change."""
    free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(2 ** int(math.log2(max(free / _ranks_on_card(ranks_on_host) / 4, 1))), _LARGEST_GPU_WORKSPACE)


def card_budget(device: torch.device, ranks_on_host: int) -> float:
    """The bytes that a rank's arrays may take on its card, beside the workspace. What is free would vary."""
    if device.type == "cpu":
        return math.inf
    return _ARRAYS_SHARE * torch.cuda.mem_get_info(device)[1] / _ranks_on_card(ranks_on_host)


@dataclass(frozen=True, eq=False)
class Machine:
    """This job's ranks and kernels. Unlike the choices, they may differ each time that a run resumes.

    The `card`'s budget and the kernels' workspace are the least of any rank, since the sizes of messages follow them.
    """

    world: World
    hardware: Hardware
    backend: str
    kernels: Kernels
    card: float = math.inf

    @staticmethod
    def claimed(world: World, hardware: Hardware, choices: Choices, electrons: Sector) -> "Machine":
        device = world.claim_device(hardware.device)
        backend = hardware.backend or _usual_backend(device)
        memory = plan_memory(choices, electrons, hardware, world.size, world.local_size)
        workspace = memory.workspace if device.type == "cpu" else gpu_workspace(device, world.local_size)
        workspaces, cards = zip(*world.gather_objects((workspace, card_budget(device, world.local_size))), strict=True)
        memory.require_card(min(cards))
        kernels = make_kernels(backend, device, world.threads, min(workspaces))
        return Machine(world, hardware, backend, kernels, min(cards))

    @property
    def device(self) -> torch.device:
        return self.kernels.device

    @property
    def description(self) -> tuple[str, str]:
        """The kind of device and the back end, in the words of the campaign keys."""
        return self.device.type, self.backend

    def working(self) -> AbstractContextManager[None]:
        """Wraps long work."""
        return self.world.threads_apart() if self.device.type == "cpu" else nullcontext()


@dataclass(frozen=True, eq=False)
class Problem:
    """`prepared` is of electrons. The properties are of the particles that are sampled, which may be holes.

    `root` counts the states of this run that lie below, and `prepared` has this one's start and CI energies.
    Where the lowest state was in doubt, one of several starts is `chosen`, and it `has_close_states` as `Starts` says.
    All ranks call `stored_fit` for the start's fit to coupled cluster, if a stage has made that.
    """

    machine: Machine
    choices: Choices
    prepared: Prepared
    coupling: Coupling | None
    mps: MatrixProductState | None = None
    module: torch.nn.Module | None = None
    below: tuple[LowerState, ...] = ()
    root: int = 0
    chosen: Start | None = None
    has_close_states: bool = False
    stored_fit: Callable[[], LinearBackflow | None] | None = None

    @property
    def world(self) -> World:
        return self.machine.world

    @property
    def of_holes(self) -> bool:
        return self.choices.ansatz.representation == "hole"

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        of_electrons = self.prepared.space.hamiltonian
        return of_electrons.for_holes() if self.of_holes else of_electrons

    @cached_property
    def excitations(self) -> Excitations:
        return self.machine.kernels.excitations(self.hamiltonian)

    @cached_property
    def start(self) -> MeanField:
        """The determinant whose α and β orbitals are the two groups of the spin function."""
        start = self.prepared.coupled_determinant(self.coupling)
        return start.for_holes() if self.of_holes else start

    @cached_property
    def ansatz(self) -> Ansatz:
        return self.ansatz_of(self.choices.ansatz, self.coupling.function if self.coupling else None)

    def ansatz_of(self, choices: AnsatzChoices, spin: SpinFunction | None) -> Ansatz:
        """Any network on this system, in this stage's precision."""
        shape = shape_of(choices, self.prepared.space.hamiltonian.sector)
        module = None if shape.network == "perceptron" else self.module
        if shape.network == "transformer":
            module = seeded(lambda: Transformer(shape), self.choices.seed)
        scales = torch.tensor(output_scales(shape, self.hamiltonian), device=self.machine.device)
        precision = getattr(torch, self.choices.ansatz.precision)
        return Ansatz(shape, determinant_form(shape, spin), self.machine.kernels, precision, scales, module)

    def stream(self, *labels: str | int) -> Stream:
        stream = Stream(self.choices.seed).child(*labels)
        return stream.child("root", self.root) if self.root else stream
