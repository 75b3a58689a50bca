"""A network's state, projected on a symmetry of the integrals: the sum of its images under a group of permutations.

A mean field breaks such symmetries, and the network is slow to restore them, since walkers seldom cross from one
image to another. A permutation of spatial orbitals keeps the spin, so the sum is as spin-pure as each term.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors, Jacobian, SummedJacobian
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.kernels.interface import Amplitudes, FrozenOrbitals, Images, Symmetries
from sannbf_hpc.symmetry.permutations import Permutations

_BYTES_PER_IMAGE = 256


@dataclass(frozen=True, eq=False)
class Projector:
    """The sum over a `group` of each of its operators, times its entry of `characters` [G], a character's real part.

    `doubt` is how much lower than this one the state of another character may lie.
    """

    group: Permutations
    characters: np.ndarray
    doubt: float = 0.0

    def __len__(self) -> int:
        return len(self.group)

    @cached_property
    def _symmetries(self) -> Symmetries:
        return Symmetries(self.group.targets, self.group.signs, self.characters)

    def images(self, state: State, configurations: Tensor) -> Images:
        """Return the images of each configuration, by the state's kernels."""
        return state.kernels.images(self._symmetries, configurations)

    def terms(self, state: State, configurations: Tensor) -> Amplitudes:
        """Return what each image adds to a configuration's amplitude, as [B, G]. The `sign` has the character."""
        return self._in_batches(state, configurations, lambda factors, found: found.times(factors))

    def amplitudes(self, state: State, configurations: Tensor) -> Amplitudes:
        """Return the sums of those terms."""
        return self._in_batches(state, configurations, state.kernels.sum_of_images)

    def _in_batches(
        self, state: State, configurations: Tensor, combined: Callable[[Tensor, Amplitudes], Amplitudes]
    ) -> Amplitudes:
        parts = []
        for batch in configurations.split(max(1, state.kernels.workspace // (_BYTES_PER_IMAGE * len(self)))):
            images, factors = self.images(state, batch)
            parts.append(combined(factors, state.amplitudes(images)))
        return parts[0] if len(parts) == 1 else Amplitudes(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Projected(State):
    """The projection of a `base` state. Its `form` and its frozen orbitals have the sets of all the images."""

    base: State
    projector: Projector

    @staticmethod
    def of(base: State, projector: Projector) -> "Projected":
        form = replace(base.form, sets=len(projector) * base.form.sets)
        return Projected(base.shape, form, base.kernels, base.precision, base.parameters, base, projector)

    @property
    def is_replayable(self) -> bool:
        return self.base.is_replayable

    def with_parameters(self, parameters: Tensor) -> "Projected":
        return replace(self, parameters=parameters, base=self.base.with_parameters(parameters))

    def in_all_irreps(self, configurations: Tensor) -> Amplitudes:
        return self.projector.amplitudes(self.base, configurations)

    def frozen(self, configurations: Tensor) -> FrozenOrbitals:
        """Each image's orbitals are permuted back, and scaled so that their determinants give the image's term."""
        count = len(self.projector)
        of_images = self.base.frozen(self._images(configurations))
        orbitals = of_images.orbitals.unflatten(0, (-1, count))
        permutations = configurations.new_tensor(self.projector.group.targets)
        curvature = of_images.curvature[permutations[:, :, None], permutations[:, None]].mean(dim=0)
        targets = permutations[:, None, :, None]
        signs = orbitals.new_tensor(self.projector.group.signs)[:, None, :, None]
        orbitals = (orbitals.gather(3, targets.expand_as(orbitals)) * signs).flatten(0, 1)

        own = torch.arange(len(orbitals), device=orbitals.device)
        given = self.kernels.determinants(orbitals, own, self.base.form, configurations[own // count])
        wanted = self.projector.terms(self.base, configurations)
        logs = (wanted.log - given.log.view(-1, count)).nan_to_num(-1e300, -1e300, -1e300)
        scales = ((logs - logs.amax(dim=1, keepdim=True)) / self.shape.sector.particles).exp()
        orbitals *= scales.view(-1, 1, 1, 1).to(orbitals)
        orbitals[..., 0] *= (wanted.sign.flatten() * given.sign).view(-1, 1, 1).to(orbitals)
        return FrozenOrbitals(orbitals.view(len(configurations), *self.form.shape), self.form, curvature)

    def jacobian(self, configurations: Tensor) -> Jacobian:
        return self._summed(self.base.jacobian(self._images(configurations)), configurations)

    def restrained_jacobian(self, configurations: Tensor, output_scales: Tensor) -> tuple[Jacobian, Tensor | float]:
        of_images, units = self.base.restrained_jacobian(self._images(configurations), output_scales)
        return self._summed(of_images, configurations), units

    def _images(self, configurations: Tensor) -> Tensor:
        return self.projector.images(self.base, configurations).configurations

    def _summed(self, of_images: Jacobian, configurations: Tensor) -> SummedJacobian:
        """Each image's derivative counts with its share of the amplitude."""
        assert isinstance(of_images, FactoredJacobian)
        terms = self.projector.terms(self.base, configurations)
        shares = terms.over(terms.summed(dim=1).take(np.s_[:, None])).view(-1, 1)
        layers = (Factors(inputs, gradients * shares.to(gradients)) for inputs, gradients in of_images.layers)
        return SummedJacobian(tuple(layers), len(self.projector))


def projected(state: State, projector: Projector | None) -> State:
    """Return the state's projection, or the state itself if there is no projector."""
    return state if projector is None else Projected.of(state, projector)
