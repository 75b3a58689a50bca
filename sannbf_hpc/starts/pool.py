"""The determinants of all the mean fields, whose span tells the characters of a symmetry apart."""

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import pair_index
from sannbf_hpc.starts.projected import Elements, ProjectedDeterminants, images_of
from sannbf_hpc.symmetry.projection import Projector


class Pool:
    """Of these `orbitals` [count, K, N]. Their elements under a permutation are made once, for all characters."""

    def __init__(self, determinants: ProjectedDeterminants, orbitals: Tensor) -> None:
        self.orbitals = orbitals
        self._determinants = determinants
        self._known: dict[bytes, Tensor] = {}

    def matrices(self, projector: Projector) -> Elements:
        """Return the elements [count, count] between the determinants after the projection."""
        group = projector.group
        rows, columns = torch.tril_indices(len(self.orbitals), len(self.orbitals))
        images = images_of(self.orbitals, group)
        each = []
        for number in range(len(group)):
            key = group.targets[number].tobytes() + group.signs[number].tobytes()
            if key not in self._known:
                self._known[key] = torch.stack(
                    self._determinants.elements(self.orbitals[rows], images[columns, number])
                )
            each.append(self._known[key])
        summed = torch.stack(each, dim=-1) @ torch.from_numpy(projector.characters) / len(group)
        return Elements(*summed[:, torch.from_numpy(pair_index(len(self.orbitals)))])
