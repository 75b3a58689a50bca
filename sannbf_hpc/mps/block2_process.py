"""Spin-adapted DMRG. Run as a script on a folder: it reads `input.npz` and writes `output.npz`.

block2 resets thread counts and loads its own MKL, so it never shares a process with the rest, and this
file imports nothing from the package.
"""

import ctypes
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np


def solve(given: Any, scratch: Path) -> tuple[float, Any]:
    from pyblock2.algebra.io import MPSTools
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    size, particles, spin, bond, sweeps, seed, threads, memory = (int(value) for value in given["numbers"])
    driver = DMRGDriver(scratch=str(scratch), symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=memory)
    driver.bw.b.Random.rand_seed(seed)
    driver.initialize_system(n_sites=size, n_elec=particles, spin=spin)
    mpo = driver.get_qc_mpo(h1e=given["one_body"], g2e=given["two_body"], ecore=float(given["core"]), iprint=0)
    ket = driver.get_mps_from_csf_coefficients([str(given["start"])], [1.0], "KET", iprint=0)
    bonds = [min(bond, max(30, bond // 3) * factor) for factor in (1, 2, 4)]
    noises, thresholds = [1e-4] * max(sweeps - 2, 1) + [0.0], [1e-5] * max(sweeps - 2, 1) + [1e-8] * 2
    driver.dmrg(
        mpo, ket, n_sweeps=sweeps, bond_dims=bonds, noises=noises, thrds=thresholds, dav_max_iter=12, tol=0, iprint=1
    )
    ket = driver.adjust_mps(ket, dot=1)[0]
    driver.align_mps_center(ket, ref=0)
    energy = driver.expectation(ket, mpo, ket) / driver.expectation(ket, driver.get_identity_mpo(), ket)
    projected = driver.mps_change_to_sz(ket, "SZ", sz=spin)
    driver.symm_type = SymmetryTypes.SZ
    driver.initialize_system(n_sites=size, n_elec=particles, spin=spin)
    return float(energy), MPSTools.from_block2(driver.adjust_mps(projected, dot=1)[0])


def plain_blocks(mps: Any) -> dict[str, np.ndarray]:
    """Matrices named "site α β state", by the particles to their left and the site's α + 2β."""
    blocks, last = {}, len(mps.tensors) - 1
    counts: dict[Any, tuple[int, int]] = {None: (0, 0)}
    for site, tensor in enumerate(mps.tensors):
        following = {}
        for block in tensor.blocks:
            labels = [(label.n, label.twos) for label in block.q_labels]
            left, (n, twos), right = [None] * (site == 0) + labels + [None] * (site == last)  # type: ignore[misc]
            if left in counts:
                (alpha, beta), up, down = counts[left], (n + twos) // 2, (n - twos) // 2
                following[right] = (alpha + up, beta + down)
                rows = 1 if site == 0 else block.reduced.shape[0]
                blocks[f"{site} {alpha} {beta} {up + 2 * down}"] = block.reduced.reshape(rows, -1)
        counts = following
    return blocks


def main(folder: Path) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: do not outlive a killed run
    energy, mps = solve(np.load(folder / "input.npz"), folder / "scratch")
    np.savez(folder / "output.npz", energy=energy, **plain_blocks(mps))  # type: ignore[arg-type]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
