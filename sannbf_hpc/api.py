"""The Python interface: run a campaign, open a finished one, evaluate and measure its state."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sannbf_hpc.campaign.control import Control, Silent
from sannbf_hpc.campaign.job import Job
from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.run import estimate_again, latest_state, require_module, run_campaign
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import Source, open_source, source_of
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import load_settings, settings_without_system
from sannbf_hpc.store.files import read_json, read_record
from sannbf_hpc.store.folder import RunFolder

if TYPE_CHECKING:
    from sannbf_hpc.ansatz.state import State
    from sannbf_hpc.campaign.user_network import Network

__all__ = ["Run", "load", "run", "run_arrays"]


class Run:
    """A finished run. `result` is its result.json."""

    def __init__(self, folder: str | os.PathLike[str], network: Network | None = None) -> None:
        self.folder = Path(folder)
        self._store = RunFolder(self.folder)
        self._plan = stored_plan(self._store)
        if not self._store.result_path.exists():
            raise InputError(f"{self.folder}: has no result yet. Run the same campaign again to finish it.")
        self.result: dict[str, Any] = read_json(self._store.result_path)
        self._module = None
        if network is not None:
            from sannbf_hpc.campaign.user_network import stored_network

            self._module = stored_network(self._plan.stages[-1].settings, self._plan.electrons, network)

    @property
    def energy(self) -> float:
        return self.result["energy"]

    @property
    def energy_error(self) -> float:
        return self.result["energy_error"]

    def amplitudes(self, alpha: ArrayLike, beta: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The sign and log|Ψ|, not normalized, for electron occupations [B, K] of 0 and 1.

        A determinant is its α creators in ascending order and then its β ones, which gives PySCF's CI
        vector up to one factor. Outside the run's N and S_z = S the amplitude is zero.
        """
        import torch

        from sannbf_hpc.kernels.bits import pack

        sector, spins = self._plan.electrons, [np.atleast_2d(part) for part in (alpha, beta)]
        if any(part.shape != (len(spins[0]), sector.orbitals) or not np.isin(part, (0, 1)).all() for part in spins):
            raise InputError(f"`alpha` and `beta` must be arrays of 0 and 1, both of shape [B, {sector.orbitals}].")
        occupied = np.stack(spins, axis=1).astype(bool)
        inside = (occupied.sum(axis=2) == (sector.n_alpha, sector.n_beta)).all(axis=1)
        occupied, phase = occupied[inside], 1
        if self._plan.stages[0].settings.ansatz.representation == "hole":
            occupied = ~occupied[:, ::-1]
            phase = 1 - 2 * (occupied.sum(axis=1) @ np.arange(sector.orbitals) % 2)
        with borrowed_threads():
            values = self._state.amplitudes(pack(torch.tensor(occupied, device=self._state.kernels.device)))
        sign, log = np.zeros(len(inside)), np.full(len(inside), -np.inf)
        sign[inside], log[inside] = phase * values.sign.cpu().numpy(), values.log.cpu().numpy()
        return sign, log

    def measure(
        self, observables: Sequence[str] = (), settings: Mapping[str, Any] | None = None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """As `sannbf estimate`, so it renews `result`. Returns (value, error) of the energy, s2 and each observable."""
        overrides = [("estimate.observables", observables), *(settings or {}).items()]
        with borrowed_threads():
            estimate_again(World.launched(), self._store, overrides, Silent(), self._module)
        self.result = result = read_json(self._store.result_path)
        arrays = read_record(self.folder / "observables.h5").arrays if result["observables"] else {}
        measured = {name: (np.array(result[name]), np.array(result[f"{name}_error"])) for name in ("energy", "s2")}
        return measured | {name: (arrays[f"{name}.value"], arrays[f"{name}.error"]) for name in result["observables"]}

    @cached_property
    def _state(self) -> State:
        require_module(self._plan.settings, self._module)
        job = Job(World(), self._store, self._plan, Silent(), Control(World()), None, self._module)
        stage = latest_state(self._store, self._plan)[0]
        return job.problem(stage.on_any_machine()).state(job.require(stage).arrays["average"])


def load(folder: str | os.PathLike[str], network: Network | None = None) -> Run:
    """A run that had a `network` needs it again for `amplitudes` and `measure`. Its values come from the folder."""
    return Run(folder, network)


def run(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    network: Network | None = None,
) -> Run:
    """As `sannbf run PATH --out OUT`. `settings` has campaign keys, dotted or nested.

    `network` is a torch module from spatial occupations [B, K] to orbitals [B, K, N], or a function of
    (K, N) that makes one.
    """
    world = World.launched()
    return _run(world, world.on_root(lambda: load_settings(Path(path), list((settings or {}).items()))), out, network)


def run_arrays(
    one_body: ArrayLike,
    two_body: ArrayLike,
    electrons: int,
    out: str | os.PathLike[str],
    spin: int | None = None,
    core_energy: float = 0.0,
    settings: Mapping[str, Any] | None = None,
    network: Network | None = None,
) -> Run:
    """`two_body` is (pq|rs): whole, or packed 4-fold or 8-fold as in PySCF. `spin` is 2S."""
    loaded = settings_without_system(settings or {})
    source = source_of(
        hamiltonian_from_arrays(one_body, two_body, electrons, spin, core_energy), loaded.system.orbitals == "localized"
    )
    return _run(World.launched(), loaded, out, network, source)


def _run(
    world: World, settings: Settings, out: str | os.PathLike[str], network: Network | None, source: Source | None = None
) -> Run:
    def sector() -> Sector:
        nonlocal source
        source = source or open_source(settings.system)
        return source.sector

    module = None
    with borrowed_threads():
        if network is not None:
            from sannbf_hpc.campaign.user_network import with_network

            settings, module = with_network(world, settings, world.on_root(sector), network)
        run_campaign(world, settings, RunFolder(Path(out)), Silent(), source, module)
    return Run(out, module)
