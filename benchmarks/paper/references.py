"""block2's energies, and the observables of its singlet by exact contraction."""

import collections
import time

import numpy as np
from common import problem_of
from paper.runs import OUT

from sannbf_hpc.mps.dmrg import run_dmrg
from sannbf_hpc.settings.choices import DmrgChoices


def dmrg(name, path, keys, bond, sweeps):
    """The energy, the seconds, and the MPS blocks by (site, α to the left, β to the left, the site's α + 2β)."""
    folder = OUT / f"block2-{name}-{bond}"
    if not (folder / "state.npz").exists():
        problem, began = problem_of(path, keys), time.perf_counter()
        energy, blocks = run_dmrg(
            problem.prepared.space.hamiltonian, problem.prepared.mean_field, DmrgChoices(bond, sweeps), 2, folder
        )
        named = {" ".join(map(str, label)): block for label, block in blocks.items()}
        np.savez(folder / "state.npz", figures=[energy, time.perf_counter() - began], **named)
    stored = dict(np.load(folder / "state.npz"))
    return *stored.pop("figures"), {tuple(map(int, name.split())): block for name, block in stored.items()}


def _through(blocks, site, environment, factors=(1, 1, 1, 1), backwards=False):
    following = collections.defaultdict(float)
    for (at, alpha, beta, state), block in blocks.items():
        ends = (alpha, beta), (alpha + state % 2, beta + state // 2)
        (near, far), matrix = (ends[::-1], block.T) if backwards else (ends, block)
        if at == site and near in environment:
            following[far] += factors[state] * matrix.T @ environment[near] @ matrix
    return following


def chain_observables(blocks, size):
    """⟨S_0·S_n⟩ = 3 ⟨S_0^z S_n^z⟩, and the Rényi-2 entropy of each cut, for a half-filled singlet."""
    lefts, rights = [{(0, 0): np.ones((1, 1))}], [{(size // 2, size // 2): np.ones((1, 1))}]
    for site in range(size):
        lefts.append(_through(blocks, site, lefts[-1]))
        rights.insert(0, _through(blocks, size - 1 - site, rights[0], backwards=True))

    def joined(left, cut, power=1):
        products = (left[key] @ rights[cut][key] for key in left.keys() & rights[cut].keys())
        return sum(np.trace(np.linalg.matrix_power(product, power)) for product in products)

    norm, moment = joined(lefts[0], 0), np.array([0, 0.5, -0.5, 0])
    spins, carried = [joined(_through(blocks, 0, lefts[0], moment**2), 1)], _through(blocks, 0, lefts[0], moment)
    for site in range(1, size):
        spins.append(joined(_through(blocks, site, carried, moment), site + 1))
        carried = _through(blocks, site, carried)
    return 3 * np.array(spins) / norm, -np.log([joined(lefts[cut], cut, 2) / norm**2 for cut in range(1, size)])
