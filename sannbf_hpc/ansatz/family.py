"""The states that one ansatz can be: from the start, from stored parameters, or from a narrower network."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.module_backflow import ModuleBackflow
from sannbf_hpc.ansatz.modules import FlatModule
from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ansatz.start import module_parameters, parameters_of_sets, starting_parameters, widened
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.kernels.interface import DeterminantSum, Kernels
from sannbf_hpc.streams import Stream


@dataclass(frozen=True, eq=False)
class Ansatz:
    """`output_scales` say how freely each output of the network moves. A perceptron has no `module`."""

    shape: Shape
    form: DeterminantSum
    kernels: Kernels
    precision: torch.dtype
    output_scales: Tensor
    module: torch.nn.Module | None = None
    _flat_modules: dict[torch.dtype, FlatModule] = field(default_factory=dict)
    _forms: dict[int, DeterminantSum] = field(default_factory=dict, init=False)
    _latest: list[State] = field(default_factory=list, init=False)

    def state(self, parameters: Tensor, hidden: int | None = None, sets: int | None = None) -> State:
        """`hidden` and `sets` are those that the parameters are of, where they are not the ansatz's first ones.

        The latest is kept, since a step asks again for the state that was checked after the step before.
        """
        if not (self._latest and self._latest[0].parameters is parameters):
            self._latest[:] = [self._new_state(parameters, self.shape_with(hidden, sets))]
        return self._latest[0]

    def shape_with(self, hidden: int | None, sets: int | None) -> Shape:
        return replace(self.shape, hidden=hidden or self.shape.hidden, sets=sets or self.shape.sets)

    def _new_state(self, parameters: Tensor, shape: Shape) -> State:
        if shape.sets not in self._forms:  # the kernels keep their work for as long as the form is the same object
            self._forms[shape.sets] = self.form if shape.sets == self.form.sets else replace(self.form, sets=shape.sets)
        given = shape, self._forms[shape.sets], self.kernels, self.precision, parameters.to(self.kernels.device)
        if self.module is None:
            return Backflow(*given)
        return ModuleBackflow(*given, self._flat(self.precision), self.output_scales)

    def first_parameters(self, start: MeanField | None, stream: Stream) -> np.ndarray:
        """Near the determinant `start`, or random."""
        scales = self.output_scales.cpu().numpy()
        if self.module is None:
            return starting_parameters(self.shape, start, stream.generator(), scales)
        return module_parameters(self.shape, self._flat(torch.float64), start, stream.generator(), scales)

    def from_sets(self, sets: np.ndarray, stream: Stream) -> State:
        """Return a perceptron that is all but this sum of determinants [sets, K, N]."""
        shape = self.shape_with(None, len(sets))
        return self.state(torch.from_numpy(parameters_of_sets(shape, sets, stream.generator())), None, len(sets))

    def widened(self, parameters: Tensor, narrow: Shape, wider: int, stream: Stream) -> Tensor:
        """The parameters of the same wavefunction with `wider` units."""
        if wider == narrow.hidden or self.module is not None:
            return parameters
        grown = widened(narrow, parameters.cpu().numpy(), replace(narrow, hidden=wider), stream.generator())
        return parameters.new_tensor(grown)

    def _flat(self, precision: torch.dtype) -> FlatModule:
        assert self.module is not None
        if precision not in self._flat_modules:
            size = self.shape.sector.orbitals
            self._flat_modules[precision] = FlatModule(self.module, size, precision, self.kernels.device)
        return self._flat_modules[precision]
