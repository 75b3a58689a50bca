"""The Python interface: run a campaign, open a finished one, evaluate and measure its state."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.publish import published_result
from sannbf_hpc.campaign.run import driver_for, estimate_again, latest_state, require_module, run_campaign
from sannbf_hpc.campaign.supervisor import Silent, Supervisor
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace, Source
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import GivenIntegrals, open_source
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import load_settings, settings_without_system
from sannbf_hpc.store.files import read_json, read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import prepared_from

if TYPE_CHECKING:
    from sannbf_hpc.solver.estimation import Subject
    from sannbf_hpc.solver.user_network import Network

__all__ = ["Run", "load", "run", "run_arrays"]


class Run:
    """A finished run, as `run`, `run_arrays` and `load` return it.

    Attributes:
        folder: Its folder.
        result: Its result.json.
    """

    def __init__(self, folder: str | os.PathLike[str], network: Network | None = None, comm: Any = None) -> None:
        self.folder = Path(folder)
        self._comm = comm
        self._store = RunFolder(self.folder)
        self._plan = stored_plan(self._store)
        result = published_result(self._store, self._plan)
        if result is None:
            raise InputError(f"{self.folder}: has no result yet. Run the same campaign again to finish it.")
        self.result: dict[str, Any] = result
        self._choices = self._plan.stages[-1].choices
        self._module = None
        if network is not None:
            from sannbf_hpc.solver.user_network import stored_network

            self._module = stored_network(self._choices, self._plan.electrons, network)

    def __getstate__(self) -> dict[str, Any]:
        """For Parsl, which sends it to the apps that depend on it. Kernels and ranks stay behind."""
        return {name: value for name, value in vars(self).items() if name != "_subjects"} | {"_comm": None}

    @property
    def energy(self) -> float:
        """The variational energy in hartree, core energy included."""
        return self.result["energy"]

    @property
    def energy_error(self) -> float:
        """Its statistical error."""
        return self.result["energy_error"]

    @cached_property
    def rotation(self) -> np.ndarray:
        """[K, K]: the sampled orbitals, as columns over those that the observables are given in."""
        rotation = prepared_from(read_record(self._plan["integrals"].output(self._store))).space.rotation
        return np.eye(self._plan.electrons.orbitals) if rotation is None else rotation

    def amplitudes(self, alpha: ArrayLike, beta: ArrayLike, state: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the state on determinants of the sampled orbitals.

        A determinant is its α creators in ascending order and then its β ones, which gives PySCF's CI
        vector up to one factor. Outside the run's N and S_z = S the amplitude is zero.

        Args:
            alpha: Electron occupations [B, K] of 0 and 1.
            beta: The same for the other spin.
            state: Which of several, counted from 0.

        Returns:
            The sign and log|Ψ|, not normalized, both [B].

        Raises:
            InputError: The occupations have another shape or other values, or there is no such state.

        Warns:
            UserWarning: The solver chose other orbitals than the input's, and `rotation` has not been looked at.
        """
        from sannbf_hpc.solver.estimation import electron_amplitudes

        if state not in range(self._choices.states):
            raise InputError(f"`state` = {state!r}, but the run has {self._choices.states}, counted from 0.")
        sector = self._plan.electrons
        spins = [np.atleast_2d(part) for part in (alpha, beta)]
        if any(part.shape != (len(spins[0]), sector.orbitals) or not np.isin(part, (0, 1)).all() for part in spins):
            raise InputError(f"`alpha` and `beta` must be arrays of 0 and 1, both of shape [B, {sector.orbitals}].")
        self._warn_of_rotation()
        occupied = np.stack(spins, axis=1).astype(bool)
        inside = (occupied.sum(axis=2) == (sector.n_alpha, sector.n_beta)).all(axis=1)
        sign = np.zeros(len(inside))
        log = np.full(len(inside), -np.inf)
        with borrowed_threads():
            sign[inside], log[inside] = electron_amplitudes(self._subjects[state], occupied[inside])
        return sign, log

    def measure(
        self, observables: Sequence[str] = (), settings: Mapping[str, Any] | None = None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Measure the state again, as `sannbf estimate` does. This renews `result`.

        Args:
            observables: Names such as "spin_correlation" and "rdm1".
            settings: Campaign keys, dotted or nested, of those that leave the state as it is.

        Returns:
            The value and the error of "energy", "s2" and each observable.

        Raises:
            InputError: A name or key is unknown, or would make another state.
        """
        overrides = [("estimate.observables", observables), *(settings or {}).items()]
        world = World.of(self._comm)
        with world.failing_together(), borrowed_threads():
            estimate_again(world, self._store, overrides, Silent(), self._module)
        self.result = result = read_json(self._store.result_path)
        arrays = read_record(self.folder / "observables.h5").arrays if result["observables"] else {}
        measured = {name: (np.array(result[name]), np.array(result[f"{name}_error"])) for name in ("energy", "s2")}
        return measured | {name: (arrays[f"{name}.value"], arrays[f"{name}.error"]) for name in result["observables"]}

    def _warn_of_rotation(self) -> None:
        is_unaware = self._choices.orbitals.may_localize and "rotation" not in vars(self)
        if is_unaware and not np.array_equal(self.rotation, np.eye(len(self.rotation))):
            warnings.warn(
                "These amplitudes are of the localized orbitals that the solver sampled in, `Run.rotation`. To sample "
                'in the input\'s, run with system.orbitals = "canonical".',
                stacklevel=3,
            )

    @cached_property
    def _subjects(self) -> list[Subject]:
        from sannbf_hpc.solver.estimation import Subject

        require_module(self._plan.settings, self._module)
        driver = driver_for(World(), self._store, self._plan, Silent(), Supervisor(World()), module=self._module)
        # The stored device belongs to the job that made the state.
        driver.hardware = driver.hardware._replace(device="cpu" if driver.hardware.backend == "numba" else "auto")
        stage = latest_state(self._store, self._plan)[0].work
        if stage.root:
            return driver.subjects()
        return [Subject.trained(driver.problem(stage), driver.listener.require(stage.name).value)]


def load(folder: str | os.PathLike[str], network: Network | None = None, comm: Any = None) -> Run:
    """Open a finished run.

    Args:
        folder: The run's folder.
        network: The module that the run had, if `amplitudes` or `measure` is to be used. Its values come from the
            folder.
        comm: As for `run`: the ranks that share the work of `measure`.

    Raises:
        InputError: The folder holds no result, or `network` is another one.
    """
    return Run(folder, network, comm)


def run(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    network: Network | None = None,
    comm: Any = None,
) -> Run:
    """Run a campaign, as `sannbf run PATH --out OUT` does. The same call again resumes it.

    Args:
        path: A campaign file or a bare FCIDUMP.
        out: The run's folder.
        settings: Campaign keys, dotted or nested, over those of the file.
        network: A torch module from spatial occupations [B, K] to orbitals [B, K, N], or a function of (K, N) that
            makes one.
        comm: The mpi4py communicator whose ranks share this run, and all make this call. By default it has every
            rank that the launcher started. `MPI.COMM_SELF` gives each a run of its own.

    Returns:
        The finished run.

    Raises:
        InputError: The input, a key or the folder cannot be used.
        SannbfError: The run could not go on, or was asked to stop. What was saved is whole.
    """
    world = World.of(comm)
    with world.failing_together():
        loaded = world.on_rank_zero(lambda: load_settings(Path(path), list((settings or {}).items())))
        return _run(world, comm, loaded, out, network)


def run_arrays(
    one_body: ArrayLike,
    two_body: ArrayLike,
    electrons: int,
    out: str | os.PathLike[str],
    spin: int | None = None,
    core_energy: float = 0.0,
    settings: Mapping[str, Any] | None = None,
    network: Network | None = None,
    comm: Any = None,
) -> Run:
    """As `run`, for a Hamiltonian that is given as arrays.

    Args:
        one_body: [K, K].
        two_body: (pq|rs): whole, or packed 4-fold or 8-fold as in PySCF.
        electrons: Their number.
        out: The run's folder.
        spin: 2S. By default the lowest that fits.
        core_energy: Added to every energy.
        settings: Campaign keys, dotted or nested.
        network: As for `run`.
        comm: As for `run`.

    Returns:
        The finished run.

    Raises:
        InputError: The arrays, a key or the folder cannot be used.
        SannbfError: The run could not go on, or was asked to stop. What was saved is whole.
    """
    world = World.of(comm)
    with world.failing_together():
        loaded = settings_without_system(settings or {})
        space = ActiveSpace(hamiltonian_from_arrays(one_body, two_body, electrons, spin, core_energy))
        return _run(world, comm, loaded, out, network, GivenIntegrals(space, loaded.system.orbitals == "localized"))


def _run(
    world: World,
    comm: Any,
    settings: Settings,
    out: str | os.PathLike[str],
    network: Network | None,
    source: Source | None = None,
) -> Run:
    def sector() -> Sector:
        nonlocal source
        source = source or open_source(settings.system)
        return source.sector

    module = None
    with borrowed_threads():
        if network is not None:
            from sannbf_hpc.solver.user_network import with_network

            settings, module = with_network(world, settings, world.on_rank_zero(sector), network)
        run_campaign(world, settings, RunFolder(Path(out)), Silent(), source, module)
    return Run(out, module, comm)
