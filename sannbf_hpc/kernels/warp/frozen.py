"""The control variate's ratios Φ(m) / Φ(n), by Wick's theorem from the replacements of single rows."""

from typing import Any

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT, DeterminantSum, FrozenOrbitals
from sannbf_hpc.kernels.warp.evaluator import Evaluator, inversion_bytes
from sannbf_hpc.kernels.warp.rows import Run
from sannbf_hpc.kernels.warp.runtime import OPTIONS, Table, array, launch

wp.set_module_options(OPTIONS)

#: The terms come in bundles of so many, which a thread holds in registers.
BUNDLE = wp.constant(16)
Bundle: Any = wp.types.vector(BUNDLE, wp.float32)

_BUNDLE_AT = """
struct alignas(16) Quad { float at[4]; };
const Quad* quads = (const Quad*)table.data + 4 * ((size_t)(unsigned)row * (unsigned)table.shape[1] + (unsigned)column);
wp::vec_t<16, float> found;
#pragma unroll
for (int quad = 0; quad < 4; ++quad) {
    const Quad own = quads[quad];
    for (int c = 0; c < 4; ++c) found[4 * quad + c] = own.at[c];
}
return found;
"""


@wp.struct
class Frozen:
    """With no `bundles` there is no control variate.

    `replacements` [B × bundles × particles, 2K, BUNDLE] says by how much each term changes when a particle goes to a
    place, spin × K + orbital. `shares` [B, bundles, BUNDLE] has each term's part of Φ(n).
    """

    bundles: int
    particles: int
    orbitals: int
    shares: wp.array3d[wp.float32]
    replacements: wp.array3d[wp.float32]
    is_unsound: wp.array[wp.int32]
    curvature: Table


@wp.struct
class Cofactors:
    """What a run and a bundle need for the ratio at any b.

    `direct` weights the second particle's replacements, and `crossed` the first's. `second` and `first` are their rows.
    """

    direct: Bundle
    crossed: Bundle
    first: int
    second: int


@wp.func_native(_BUNDLE_AT)
def bundle_at(table: wp.array3d[wp.float32], row: int, column: int) -> Bundle:
    """In four loads, where Warp would make sixteen."""
    ...


@wp.func
def sound_bundles(frozen: Frozen, sample: int) -> int:
    if frozen.bundles == 0:
        return 0
    return wp.where(frozen.is_unsound[sample] == 0, frozen.bundles, 0)


@wp.func
def cofactors_of(frozen: Frozen, sample: int, bundle: int, run: Run) -> Cofactors:
    shares = bundle_at(frozen.shares, sample, bundle)
    top = (sample * frozen.bundles + bundle) * frozen.particles
    found = Cofactors()
    found.first = top + wp.max(run.first, 0)
    found.second = top + run.second
    found.direct = shares
    if run.first >= 0:
        a = run.spin * frozen.orbitals + run.a
        found.direct = wp.cw_mul(shares, bundle_at(frozen.replacements, found.first, a))
        found.crossed = wp.cw_mul(shares, bundle_at(frozen.replacements, found.second, a))
    return found


@wp.func
def frozen_ratio(frozen: Frozen, cofactors: Cofactors, run: Run, b: int) -> wp.float64:
    """One bundle's part of it, before the fermion sign."""
    place = run.second_spin * frozen.orbitals + b
    direct = wp.dot(cofactors.direct, bundle_at(frozen.replacements, cofactors.second, place))
    return wp.float64(direct - wp.dot(cofactors.crossed, bundle_at(frozen.replacements, cofactors.first, place)))


@wp.func
def exponent_of(frozen: Frozen, run: Run, b: int) -> wp.float64:
    """δ · curvature · δ."""
    table = frozen.curvature
    total = table[run.j, run.j] + table[b, b] - wp.float64(2.0) * table[run.j, b]
    if run.first >= 0:
        total += table[run.i, run.i] + table[run.a, run.a] - wp.float64(2.0) * table[run.i, run.a]
        total += wp.float64(2.0) * (table[run.i, run.j] + table[run.a, b] - table[run.i, b] - table[run.j, run.a])
    return total


@wp.kernel
def gather_bundles(frozen: Frozen, shares: Table, replacements: wp.array4d[wp.float64]) -> None:
    """From `replacements` [B × terms, 2, N, K]."""
    row, place, member = wp.tid()
    particle = row % frozen.particles
    bundle = (row // frozen.particles) % frozen.bundles
    sample = row // (frozen.particles * frozen.bundles)
    term = bundle * BUNDLE + member
    value = wp.float64(0.0)
    share = wp.float64(0.0)
    if term < shares.shape[1]:
        value = replacements[
            sample * shares.shape[1] + term, place // frozen.orbitals, particle, place % frozen.orbitals
        ]
        share = shares[sample, term]
    frozen.replacements[row, place, member] = wp.float32(value)
    if particle == 0 and place == 0:
        frozen.shares[sample, bundle, member] = wp.float32(share)
    if not wp.abs(value) < wp.float64(LARGEST_REPLACEMENT):
        frozen.is_unsound[sample] = 1


def frozen_state(evaluator: Evaluator, given: FrozenOrbitals, configurations: Tensor) -> Any:
    form = given.form
    size, particles = form.sector.orbitals, form.sector.particles
    orbitals = given.orbitals.double()
    inverses, shares, is_unsound = evaluator.inverted(orbitals, form, configurations)
    by_spin = torch.stack([orbitals[:, :, :size], orbitals[:, :, form.beta_row :]], dim=2)
    spinors = evaluator.spinors(form)
    terms = (by_spin[:, :, None] * spinors[:, :, None]).flatten(0, 2)
    replacements = inverses[:, None] @ terms.mT

    frozen = Frozen()
    frozen.bundles = bundles = -(-shares.shape[1] // BUNDLE)
    frozen.particles = particles
    frozen.orbitals = size
    frozen.shares = array(shares.new_empty(len(shares), bundles, BUNDLE, dtype=torch.float32))
    frozen.replacements = array(
        shares.new_empty(len(shares) * bundles * particles, 2 * size, BUNDLE, dtype=torch.float32)
    )
    frozen.is_unsound = array(is_unsound)
    frozen.curvature = array(given.curvature)
    launch(gather_bundles, frozen.replacements.shape, shares.device, frozen, shares, replacements)
    return frozen


def frozen_bytes(form: DeterminantSum) -> int:
    """What `frozen_state` holds for one sample."""
    sector = form.sector
    return inversion_bytes(form) + (40 * form.sets * form.spin.terms + 8 * BUNDLE) * sector.particles * sector.orbitals
