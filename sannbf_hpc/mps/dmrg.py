"""The bridge to block2's process."""

import importlib.util
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sannbf_hpc.errors import InputError, SannbfError
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.launcher import environment_without_launcher
from sannbf_hpc.settings.choices import DmrgChoices

Blocks = dict[tuple[int, ...], np.ndarray]
"""Matrices by (site, α to the left, β to the left, the site's α + 2β), in the order α0 β0 α1 β1 …"""


def require_block2() -> None:
    if importlib.util.find_spec("block2") is None:
        raise InputError(
            "`pretrain.bond_dimension` needs block2, which is not installed. Install it with "
            "`pip install block2`, or with `pip install '.[dmrg]'` in a checkout of sannbf-hpc."
        )


def nearest_csf(mean_field: MeanField) -> str:
    """A configuration state function near the mean field, in block2's letters 0, +, − and 2.

    DMRG from a random state can stay for good in a minimum where the metal ions have low spin.
    block2 couples the state to a fictitious spin S on its left, so the path runs from S down to zero.
    """
    alpha, beta = (mean_field.broken_symmetry or mean_field).occupations
    n_alpha, n_beta = mean_field.alpha.shape[1], mean_field.beta.shape[1]
    levels = np.zeros(len(alpha), int)
    for _ in range(n_alpha + n_beta):
        must_be_lone = (levels == 1).sum() < n_alpha - n_beta
        levels[np.where(levels < (1 if must_be_lone else 2), alpha + beta - levels, -np.inf).argmax()] += 1
    lone = np.flatnonzero(levels == 1)
    moments, falls = (beta - alpha)[lone], (len(lone) + n_alpha - n_beta) // 2
    if n_alpha == n_beta and moments[:1].sum() < 0:
        moments = -moments
    if mean_field.broken_symmetry and moments[-1] > 0:  # the last ion keeps its spin only if all its steps fall
        moments = -moments
    wants_to_fall, letters, height = (
        moments.argsort().argsort() < falls,
        ["0+2"[level] for level in levels],
        n_alpha - n_beta,
    )
    for position, orbital in enumerate(lone):
        if (
            falls
            and height
            and (wants_to_fall[position] or falls == len(lone) - position or falls > wants_to_fall[position:].sum())
        ):
            letters[orbital], falls, height = "-", falls - 1, height - 1
        else:
            height += 1
    return "".join(letters)


def run_dmrg(
    hamiltonian: Hamiltonian,
    mean_field: MeanField,
    choices: DmrgChoices,
    threads: int,
    folder: Path,
    while_waiting: Callable[[], object] = lambda: None,
) -> tuple[float, Blocks]:
    """The energy and the S_z = S blocks of the ground state. Works in `folder`, and leaves dmrg.log there."""
    require_block2()
    sector = hamiltonian.sector
    bond = choices.bond_dimension
    # block2's threads add in no fixed order, so a job that one thread does quickly is kept repeatable.
    threads = 1 if sector.orbitals * bond <= 1000 else threads
    memory = max(2**30, 400 * bond**2 * sector.orbitals**2)
    work = folder / "block2"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    numbers = [sector.orbitals, sector.particles, sector.spin, bond, choices.sweeps, 1, threads, memory]
    np.savez(
        work / "input.npz", numbers=numbers, core=hamiltonian.core_energy, one_body=hamiltonian.one_body,
        two_body=hamiltonian.two_body, start=nearest_csf(mean_field),
    )  # fmt: skip
    command = [sys.executable, "-P", str(Path(__file__).with_name("block2_process.py")), "."]
    environment = environment_without_launcher() | {"OMP_NUM_THREADS": str(threads)}
    with (folder / "dmrg.log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=work, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
        )
    try:
        while process.poll() is None:
            while_waiting()
            try:
                process.wait(0.2)
            except subprocess.TimeoutExpired:
                continue
        if process.returncode:
            raise SannbfError(f"block2 failed with status {process.returncode}; see {folder / 'dmrg.log'}.")
        with np.load(work / "output.npz") as output:
            blocks = {tuple(map(int, name.split())): output[name] for name in output.files if name != "energy"}
            return float(output["energy"]), blocks
    finally:
        process.kill()
        process.wait()
        shutil.rmtree(work, ignore_errors=True)
