"""The torch back end: whole batches on any device. It is the plain twin of the others."""

import math

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum, Distinct, Perceptron
from sannbf_hpc.kernels.torch import determinants
from sannbf_hpc.kernels.torch.excitations import TorchExcitations
from sannbf_hpc.kernels.torch.images import PlainProjections

_CPU_CHUNK = 4096  # what stays in the cache is quicker


def network_orbitals(network: Perceptron, form: DeterminantSum, inputs: Tensor) -> Tensor:
    """[B, sets, rows, N]."""
    bits = unpack(inputs, form.sector.orbitals)
    state = (bits.flatten(1).to(network.table.dtype) @ network.table).add_(network.offset)
    for layer in network.layers:
        units = state.tanh_() if network.activation == "tanh" else torch.nn.functional.silu(state, inplace=True)
        state = (units @ layer[:-1]).add_(layer[-1])
    orbitals = state.view(len(inputs), *form.shape)
    if network.pair_layer is None:
        return orbitals
    of_pairs = (units @ network.pair_layer[:-1]).add_(network.pair_layer[-1]).view(orbitals.shape)
    return torch.where(bits[:, None, 1, :, None].bool(), of_pairs, orbitals)


def jastrow_exponents(jastrow: Tensor, configurations: Tensor) -> Tensor:
    occupations = unpack(configurations, jastrow.shape[1]).sum(dim=1).to(jastrow.dtype)
    return torch.linalg.vecdot(occupations @ jastrow[:-1] + jastrow[-1], occupations)


def _is_narrow(words: Tensor) -> bool:
    return not (words >> 32).any()


def distinct_rows(configurations: Tensor) -> Distinct:
    # Ranking word by word is exact, and far quicker than torch.unique over rows.
    count, words = len(configurations), list(configurations.flatten(1).unbind(1))
    values, inverse = configurations.new_zeros(min(count, 1)), configurations.new_zeros(count)
    if len(words) == 2 and _is_narrow(configurations):
        inverse = words.pop(0)
    for word in words:
        word = word if _is_narrow(word) else word.unique(return_inverse=True)[1]
        values, inverse = (inverse << 32 | word).unique(return_inverse=True)
    rows = configurations.new_empty(len(values), *configurations.shape[1:])
    rows[inverse] = configurations
    return Distinct(rows, inverse)


class TorchKernels(PlainProjections):
    def __init__(self, device: torch.device, workspace: int) -> None:
        self.device = device
        self._memory = Workspace(workspace)
        self._most = _CPU_CHUNK if device.type == "cpu" else 2**31

    @property
    def workspace(self) -> int:
        return self._memory.size

    def distinct(self, configurations: Tensor) -> Distinct:
        return distinct_rows(configurations)

    def amplitudes(self, network: Perceptron, form: DeterminantSum, configurations: Tensor) -> Amplitudes:
        distinct, inverse = self.distinct(configurations)
        inputs, labels = self.distinct(form.network_input(distinct))
        labels, order = labels.sort(stable=True)
        result = torch.empty(2, len(order), dtype=torch.float64, device=self.device)

        def work(part: slice) -> None:
            items = order[part]
            used = labels[part]
            low, high = int(used[0]), int(used[-1]) + 1
            orbitals = network_orbitals(network, form, inputs[low:high])
            result[:, items] = torch.stack(self.determinants(orbitals, used - low, form, distinct[items]))
            if network.jastrow is not None:
                result[1, items] += jastrow_exponents(network.jastrow, distinct[items])

        self._memory.in_batches(
            len(order), _bytes_each(form, network.table.itemsize, len(network.offset)), work, self._most
        )
        return Amplitudes(*result[:, inverse])

    def determinants(
        self, orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor
    ) -> Amplitudes:
        chunk = max(1, min(self.workspace // _bytes_each(form, orbitals.itemsize, 0), self._most))
        return determinants.from_orbitals(orbitals, labels, form, configurations, chunk)

    def orbital_gradient(self, orbitals: Tensor, form: DeterminantSum, configurations: Tensor) -> Tensor:
        gradients = torch.zeros_like(orbitals)

        def work(part: slice) -> None:
            rows = determinants.occupied_rows(form, configurations[part])
            index = rows[:, None, :, None].expand(-1, form.sets, -1, rows.shape[1])
            by_row = determinants.log_gradient(orbitals[part].double().gather(2, index), form)
            gradients[part].scatter_add_(2, index, by_row.to(orbitals.dtype))

        self._memory.in_batches(len(orbitals), _bytes_each(form, 8, 0), work, self._most)
        return gradients.nan_to_num_(0.0, 0.0, 0.0)

    def excitations(self, hamiltonian: Hamiltonian) -> TorchExcitations:
        return TorchExcitations(hamiltonian, self.device, self._memory)


def _bytes_each(form: DeterminantSum, itemsize: int, hidden: int) -> int:
    """Doubled, to leave half of the workspace to the caller."""
    matrices = form.sets * (4 * form.spin.terms + 4) * form.sector.particles**2
    return 2 * (itemsize * (matrices + 3 * math.prod(form.shape) + 2 * hidden) + 64 * form.sector.orbitals)
