"""What a stage is, and what its work may ask of the driver that runs it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.carrying import Placed
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.listener import Listener, Pace, Saved
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.values import LowerState, Neighbour, Prepared

if TYPE_CHECKING:  # a run is planned without torch
    from torch.nn import Module

    from sannbf_hpc.solver.estimation import Subject
    from sannbf_hpc.solver.problem import Problem
    from sannbf_hpc.solver.warm_start import WarmStart

S = TypeVar("S", bound="Stage")


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:10]


def _needs_a_campaign(*_: Any) -> NoReturn:
    raise InputError("CASSCF and NEVPT2 as keys need a campaign file with a molecule.")


@dataclass(frozen=True)
class Inputs:
    """What a run starts from. Rank 0 calls the functions, and only if their stages are not finished.

    Attributes:
        space: The system; or what a lower state's run made of it, whose orbitals an excited state has to share.
        below: The states below an excited one.
        module: The user's own network.
        molecule: The system, for the stages that need its orbitals outside the active space.
        densities: All ranks call it for the density matrices of a Hamiltonian's lowest states, in a CASSCF.
        warm: An earlier solution of a Hamiltonian much like this one.
        neighbours_orbitals: Those that the point before was sampled in, in a scan.
        neighbour: That point's network. It is only another start, so no label depends on it.
    """

    space: Callable[[], ActiveSpace | Prepared]
    below: Callable[[], tuple[LowerState, ...]] = tuple
    module: Module | None = None
    molecule: Callable[[], Molecule] = _needs_a_campaign
    densities: Callable[[Hamiltonian, Listener], tuple[np.ndarray, np.ndarray]] = _needs_a_campaign
    warm: WarmStart | None = None
    neighbours_orbitals: Callable[[], Placed | None] = lambda: None
    neighbour: Callable[[], Neighbour | None] = lambda: None


class InputLabels(NamedTuple):
    """What stands for the inputs in a label: the system's identity, and the labels of the states below."""

    system: str
    below: list[str]


class StageRunner(Protocol):
    """The driver, as a stage sees it."""

    world: World
    stages: Sequence[Stage]
    inputs: Inputs
    hardware: Hardware
    listener: Listener

    def of_kind(self, kind: type[S]) -> list[S]: ...

    def value(self, name: str) -> Any: ...

    def prepared(self, start: int | None = None) -> Prepared: ...

    def problem(self, stage: Stage, start: int | None = None) -> Problem: ...

    def trained(self) -> list[Subject]: ...

    def subjects(self) -> list[Subject]: ...


@dataclass(frozen=True)
class Stage:
    """One piece of a run's work, which is stored by itself and can be a job of its own.

    Attributes:
        needs: The names of the stages whose values it takes.
        choices: What it does.
        number: Counted from 1, where a run can have several of its kind.
        kind: Its name without the number, as in a site file's `[resources.KIND]`.
        file: Where its value is stored. `store/stages.py` has the format of each such file.
        samples: Whether it has work for many ranks or a GPU. Such a stage also saves its work as it goes.
        is_threaded: Whether its one rank can use all the cores of a node.
        is_in_later_labels: Not if later stages' stored work holds whatever its value is.
        if_too_long: For one that may outlast a job and cannot resume: what to tell the user.
    """

    needs: tuple[str, ...]
    choices: Choices
    number: int | None = None

    kind: ClassVar[str]
    file: ClassVar[str]
    samples: ClassVar[bool] = False
    is_threaded: ClassVar[bool] = False
    is_in_later_labels: ClassVar[bool] = True
    if_too_long: ClassVar[str | None] = None

    @property
    def name(self) -> str:
        return self.kind if self.number is None else f"{self.kind}{self.number}"

    @property
    def root(self) -> int:
        """The state that it works on, counted from 0."""
        return 0

    def settings_among(self, optimizations: Sequence[Settings]) -> Settings:
        """Return the settings that its choices were resolved from, given those of each optimization."""
        return optimizations[0]

    def label(self, earlier: list[str], settings: Settings, inputs: InputLabels) -> str:
        """Return the name under which its work is stored, given the labels of the stages that it needs."""
        return f"{self.name}-{digest(earlier, self.depends_on(settings, inputs))}"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        """Return all that changes its value but the earlier stages, as JSON can hold it."""
        raise NotImplementedError

    def work_of_none(self, value_of: Callable[[str], Any]) -> Any:
        """Return its value if the earlier stages' values leave it nothing to do, so that it needs no job. Else None."""
        return None

    def perform(self, driver: StageRunner) -> None:
        """Do the work, and give its value to the driver's listener."""
        pace = Pace()
        value = self.made(driver)
        driver.listener.save(self.name, Saved(value, True, pace.seconds, driver.world.size))

    def made(self, driver: StageRunner) -> Any:
        """Return the value of a stage that is done in one go."""
        raise NotImplementedError
