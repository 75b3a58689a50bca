"""The control variate's ratios Φ(m) / Φ(n), by Wick's theorem from the replacements of single rows."""

from typing import Any

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT, DeterminantSum, FrozenOrbitals
from sannbf_hpc.kernels.warp.evaluator import Evaluator, inversion_bytes
from sannbf_hpc.kernels.warp.runtime import OPTIONS, array, launch

wp.set_module_options(OPTIONS)

_RATIO = """
struct alignas(16) Quad { float at[4]; };
const int places = frozen.places;
const Quad* shares = (const Quad*)frozen.shares.data + (size_t)sample * frozen.quads;
const Quad* own = (const Quad*)frozen.replacements.data + (size_t)sample * frozen.quads * frozen.particles * places;
float total = 0;
#pragma unroll 1
for (int quad = 0; quad < frozen.quads; ++quad, own += frozen.particles * places) {
    const Quad share = shares[quad], jb = own[second * places + b];
    if (first < 0) {
        for (int c = 0; c < 4; ++c) total += share.at[c] * jb.at[c];
    } else {
        const Quad ia = own[first * places + a], ib = own[first * places + b], ja = own[second * places + a];
        for (int c = 0; c < 4; ++c) total += share.at[c] * (ia.at[c] * jb.at[c] - ja.at[c] * ib.at[c]);
    }
}
return total;
"""


@wp.struct
class Frozen:
    """The terms come in `quads` of four, which one load fetches. With none there is no control variate.

    `replacements` [B, quads, particles, places × 4] says by how much a term changes when a particle goes to a place,
    spin × K + orbital. `shares` [B, quads × 4] has each term's part of Φ(n).
    """

    quads: int
    particles: int
    places: int
    shares: wp.array2d[wp.float32]
    replacements: wp.array4d[wp.float32]
    is_unsound: wp.array[wp.int32]


@wp.func
def is_controlled(frozen: Frozen, sample: int) -> bool:
    if frozen.quads == 0:
        return False
    return frozen.is_unsound[sample] == 0


@wp.func_native(_RATIO)
def frozen_ratio(frozen: Frozen, sample: int, first: int, a: int, second: int, b: int) -> float:  # type: ignore[empty-body]
    """Before the fermion sign. Particle `first`, unless it is −1, goes to place a, and `second` to b."""
    ...


@wp.kernel
def gather_quads(frozen: Frozen, shares: wp.array2d[wp.float64], replacements: wp.array4d[wp.float64]) -> None:
    """From `replacements` [B × terms, 2, N, K]."""
    sample, quad, particle, entry = wp.tid()
    term = 4 * quad + entry % 4
    place = entry // 4
    orbitals = replacements.shape[3]
    value = wp.float64(0.0)
    share = wp.float64(0.0)
    if term < shares.shape[1]:
        value = replacements[sample * shares.shape[1] + term, place // orbitals, particle, place % orbitals]
        share = shares[sample, term]
    frozen.replacements[sample, quad, particle, entry] = wp.float32(value)
    if particle == 0 and place == 0:
        frozen.shares[sample, term] = wp.float32(share)
    if not wp.abs(value) < wp.float64(LARGEST_REPLACEMENT):
        frozen.is_unsound[sample] = 1


def frozen_state(evaluator: Evaluator, given: FrozenOrbitals, configurations: Tensor) -> Any:
    form = given.form
    size, particles = form.sector.orbitals, form.sector.particles
    orbitals = given.orbitals.double()
    inverses, shares, is_unsound = evaluator.inverted(orbitals, form, configurations)
    by_spin = torch.stack([orbitals[:, :, :size], orbitals[:, :, form.beta_row :]], dim=2)
    spinors = wp.to_torch(evaluator.form(form).spinors).mT
    terms = (by_spin[:, :, None] * spinors[:, :, None]).flatten(0, 2)
    replacements = inverses[:, None] @ terms.mT

    frozen = Frozen()
    frozen.quads = -(-shares.shape[1] // 4)
    frozen.particles = particles
    frozen.places = 2 * size
    frozen.shares = array(shares.new_empty(len(shares), 4 * frozen.quads, dtype=torch.float32))
    frozen.replacements = array(shares.new_empty(len(shares), frozen.quads, particles, 8 * size, dtype=torch.float32))
    frozen.is_unsound = array(is_unsound)
    launch(gather_quads, frozen.replacements.shape, shares.device, frozen, shares, replacements)
    return frozen


def frozen_bytes(form: DeterminantSum) -> int:
    """What `frozen_state` holds for one sample."""
    sector = form.sector
    return inversion_bytes(form) + 48 * (form.sets * form.spin.terms + 1) * sector.particles * sector.orbitals
