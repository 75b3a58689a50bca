"""The Warp back end, for NVIDIA GPUs. The same source runs on a CPU, which is how it is tested."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum, Distinct, Images, Perceptron, Symmetries
from sannbf_hpc.kernels.torch import distinct_rows
from sannbf_hpc.kernels.warp import images
from sannbf_hpc.kernels.warp.evaluator import Evaluator, elimination_numbers, inversion_bytes
from sannbf_hpc.kernels.warp.excitations import WarpExcitations
from sannbf_hpc.kernels.warp.inverses import differentiate
from sannbf_hpc.kernels.warp.matrices import padded
from sannbf_hpc.kernels.warp.network import Network, Outputs
from sannbf_hpc.kernels.warp.runtime import launch, require_device
from sannbf_hpc.kernels.warp.strings import find_first_equal

_MOST_COMPARED = 2**14  # rows: beyond that, sorting is quicker than comparing all pairs


class WarpKernels:
    def __init__(self, device: torch.device, workspace: int) -> None:
        require_device(device)
        self.device = device
        self._memory = Workspace(workspace)
        self._evaluator = Evaluator(device)
        self._networks = WeakKeyDictionary[Perceptron, Network]()
        self._symmetries = WeakKeyDictionary[Symmetries, tuple[Tensor, ...]]()
        self._labels: dict[tuple[int, ...], Tensor] = {}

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
        if network not in self._networks:
            self._networks[network] = Network(network, form)
        layers, results = self._networks[network], Amplitudes(*self._results(len(configurations)))

        def work(part: slice) -> None:
            batch = configurations[part]
            self._evaluator.determinants(form, batch, layers(batch), None, results.take(part))

        each = network.table.itemsize * (layers.numbers_each + elimination_numbers(form))
        self._memory.in_batches(len(configurations), 2 * each, work)  # half is left to the caller
        return results

    def determinants(
        self, orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor
    ) -> Amplitudes:
        if form.sector.particles == 0:
            return form.of_nothing(configurations)
        outputs = Outputs(padded(orbitals).flatten(0, 2), 1, orbitals.new_empty(len(labels), 0))
        results = Amplitudes(*self._results(len(labels)))

        def work(part: slice) -> None:
            self._evaluator.determinants(form, configurations[part], outputs, labels[part], results.take(part))

        self._memory.in_batches(len(labels), 2 * orbitals.itemsize * elimination_numbers(form), work)
        return results

    def orbital_gradient(self, orbitals: Tensor, form: DeterminantSum, configurations: Tensor) -> Tensor:
        gradients = orbitals.new_empty(orbitals.shape, dtype=torch.float64)

        def work(part: slice) -> None:
            found = self._evaluator.inverted(orbitals[part], form, configurations[part])
            arguments = self._evaluator.form(form), configurations[part], found.inverses, found.shares, gradients[part]
            launch(differentiate, gradients[part].shape, self.device, *arguments)

        if form.sector.particles:
            self._memory.in_batches(len(orbitals), inversion_bytes(form), work)
        return gradients.to(orbitals.dtype)

    def images(self, symmetries: Symmetries, configurations: Tensor) -> Images:
        if symmetries not in self._symmetries:
            given = symmetries.targets.astype("int64"), symmetries.signs * 1.0, symmetries.characters * 1.0
            self._symmetries[symmetries] = tuple(torch.tensor(part, device=self.device) for part in given)
        count, *words = configurations.shape
        factors = torch.empty(count, len(symmetries.targets), dtype=torch.float64, device=self.device)
        found = Images(configurations.new_empty(factors.numel(), *words), factors)
        launch(images.permute, factors.shape, self.device, *self._symmetries[symmetries], configurations, *found)
        return found

    def sum_of_images(self, factors: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        results = self._results(len(factors))
        launch(images.add_images, [len(factors)], self.device, factors, *amplitudes, results)
        return Amplitudes(*results)

    def within_irrep(self, sector: Sector, configurations: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        if sector.labels not in self._labels:
            self._labels[sector.labels] = torch.tensor(sector.labels, dtype=torch.int32, device=self.device)
        results = self._results(len(configurations))
        arguments = self._labels[sector.labels], sector.irrep, configurations, *amplitudes, results
        launch(images.keep_irrep, [len(configurations)], self.device, *arguments)
        return Amplitudes(*results)

    def excitations(self, hamiltonian: Hamiltonian) -> WarpExcitations:
        return WarpExcitations(hamiltonian, self._evaluator, self.device, self._memory)

    def _results(self, count: int) -> Tensor:
        """Room for signs and logs."""
        return torch.empty(2, count, dtype=torch.float64, device=self.device)
