"""The Warp back end: fused kernels for NVIDIA GPUs. The same source runs on a CPU, which is how it is tested."""

from typing import Any

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum, Distinct, Perceptron
from sannbf_hpc.kernels.torch import distinct_rows
from sannbf_hpc.kernels.warp.evaluator import Evaluator, inversion_bytes
from sannbf_hpc.kernels.warp.excitations import WarpExcitations
from sannbf_hpc.kernels.warp.inverses import differentiate
from sannbf_hpc.kernels.warp.runtime import launch, require_device
from sannbf_hpc.kernels.warp.strings import find_first_equal

_MOST_COMPARED = 2**14  # rows: beyond that, sorting is quicker than comparing all pairs


class WarpKernels:
    def __init__(self, device: torch.device, workspace: int, lanes: int | None = None) -> None:
        require_device(device)
        self.device = device
        self._memory = Workspace(workspace)
        self._evaluator = Evaluator(device, lanes)

    @property
    def workspace(self) -> int:
        return self._memory.size

    def distinct(self, configurations: Tensor) -> Distinct:
        if len(configurations) > _MOST_COMPARED:
            return distinct_rows(configurations)
        first, is_first = configurations.new_empty(2, len(configurations))
        launch(find_first_equal, [len(first)], self.device, configurations, first, is_first)
        kept = is_first.nonzero()[:, 0]
        return Distinct(configurations[kept], torch.searchsorted(kept, first))

    def amplitudes(self, network: Perceptron, form: DeterminantSum, configurations: Tensor) -> Amplitudes:
        """Repeats are evaluated again: finding them would make the host wait."""
        if form.sector.particles == 0:
            return form.of_nothing(configurations)
        sizes, weights = self._evaluator.weights(network)
        return self._evaluated("amplitudes", form, sizes.hidden, weights.dtype, sizes, weights, configurations)

    def determinants(
        self, orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor
    ) -> Amplitudes:
        if form.sector.particles == 0:
            return form.of_nothing(configurations)
        return self._evaluated("determinants", form, 0, orbitals.dtype, orbitals, labels, configurations)

    def orbital_gradient(self, orbitals: Tensor, form: DeterminantSum, configurations: Tensor) -> Tensor:
        gradients = orbitals.new_empty(orbitals.shape, dtype=torch.float64)

        def work(part: slice) -> None:
            found = self._evaluator.inverted(orbitals[part], form, configurations[part])
            arguments = self._evaluator.form(form), configurations[part], found.inverses, found.shares, gradients[part]
            launch(differentiate, gradients[part].shape, self.device, *arguments)

        if form.sector.particles:
            self._memory.in_batches(len(orbitals), inversion_bytes(form), work)
        return gradients.to(orbitals.dtype)

    def excitations(self, hamiltonian: Hamiltonian) -> WarpExcitations:
        return WarpExcitations(hamiltonian, self._evaluator, self.device, self._memory)

    def _evaluated(self, name: str, form: DeterminantSum, hidden: int, dtype: torch.dtype, *inputs: Any) -> Amplitudes:
        """The last of the `inputs` is the configurations."""
        count = len(inputs[-1])
        results = torch.empty(2, count, dtype=torch.float64, device=self.device)
        self._evaluator.in_blocks(name, self._evaluator.form(form), hidden, dtype, count, *inputs, results)
        return Amplitudes(results[0], results[1])
