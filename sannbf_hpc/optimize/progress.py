"""What one step hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.symmetry.projection import Projector, projected


@dataclass(frozen=True)
class Progress:
    """All that the next step depends on; the same on every rank.

    The vectors are of a network of `hidden` units and so many `sets`, or with None the ansatz's own number. The state
    is that network's, after the `projector` if there is one. `setbacks` counts how often the run went back to an
    earlier state. `steps_before` is how far along its schedule it began, with the network of a similar Hamiltonian.
    The other fields are as in `Controls`.
    """

    step: int
    hidden: int
    parameters: Tensor
    average: Tensor
    memory: Tensor
    walkers: Walkers
    draws: DrawPlan
    pair_freedom: float = 0.5
    kept: Mapping[str, float] = field(default_factory=dict)
    setbacks: int = 0
    projector: Projector | None = None
    sets: int | None = None
    steps_before: int = 0

    @property
    def leapt_at(self) -> int:
        """The step at which a trial last led to a lower state, or 0."""
        return int(self.kept.get("leapt_at", 0))

    def keeping(self, **values: float) -> "Progress":
        return replace(self, kept={**self.kept, **values})

    def choices_of(self, first: AnsatzChoices) -> AnsatzChoices:
        """Return the choices of its network, which began with the `first`."""
        return replace(first, hidden=self.hidden, sets=self.sets or first.sets)

    def state(self, ansatz: Ansatz) -> State:
        return projected(ansatz.state(self.parameters, self.hidden, self.sets), self.projector)

    def averaged_state(self, ansatz: Ansatz) -> State:
        return projected(ansatz.state(self.average, self.hidden, self.sets), self.projector)

    def on(self, device: torch.device) -> "Progress":
        vectors = {name: getattr(self, name).to(device) for name in ("parameters", "average", "memory")}
        return replace(self, walkers=self.walkers.on(device), **vectors)
