"""The stages of a run, and the order in which they depend on each other."""

from dataclasses import dataclass, replace

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.defaults import for_pretraining, resolved

TRAININGS = ("pretrain", "optimize", "excite")
MEASUREMENTS = ("span", "estimate", "state")


def kind_of(name: str) -> str:
    return name.rstrip("0123456789")


@dataclass(frozen=True)
class Stage:
    """`name` is the kind, with a number where there can be several. `needs` are names."""

    name: str
    needs: tuple[str, ...]
    choices: Choices

    @property
    def kind(self) -> str:
        return kind_of(self.name)

    @property
    def root(self) -> int:
        """The state that it works on, counted from 0."""
        return int(self.name.removeprefix(self.kind)) - 1 if self.kind in ("excite", "state") else 0


def stages_of(first: Settings, optimizations: list[Choices], electrons: Sector) -> list[Stage]:
    """All stages in an order in which they can run.

    Args:
        first: The settings of the first optimization, which say whether anything comes before it.
        optimizations: The choices of each optimization.
        electrons: The system's space.
    """
    choices = optimizations[0]
    stages = [Stage("integrals", (), choices)]
    needs = ["integrals"]
    if choices.ansatz.spin_adapted:
        stages.append(Stage("spin", ("integrals",) if choices.spin.may_flip else (), choices))
        needs.append("spin")
    if first.excited.below:
        stages.append(Stage("lower", ("integrals",), choices))
        needs.append("lower")
    if choices.dmrg is not None:
        fitting = replace(choices, optimizer=resolved(for_pretraining(first), electrons).optimizer)
        stages.append(Stage("dmrg", ("integrals",), choices))
        stages.append(Stage("pretrain", (*needs, "dmrg"), fitting))
        needs = ["pretrain"]
    for number, own in enumerate(optimizations, 1):
        stages.append(Stage(f"optimize{number}", tuple(needs), own))
        needs = [f"optimize{number}"]
    last = optimizations[-1]
    if last.states > 1:
        stages.append(Stage("roots", ("integrals",), last))
    for number in range(2, last.states + 1):
        stages.append(Stage(f"excite{number}", (needs[0], "roots"), last))
        needs = [f"excite{number}"]
    return stages + measuring_stages(needs[0], last)


def measuring_stages(state: str, choices: Choices) -> list[Stage]:
    """What follows the last training, named `state`: the pieces of the lowest state's estimate, and the result.

    Several states are first unmixed in their `span`, and each higher one has an estimate of its own.
    """
    span = [Stage("span", (state,), choices)] if choices.states > 1 else []
    count = 1 if choices.sampler.is_exact else choices.estimate.pieces
    names = [f"estimate{number}" for number in range(1, count + 1)]
    names += [f"state{number}" for number in range(2, choices.states + 1)]
    estimates = [Stage(name, ("span" if span else state,), choices) for name in names]
    return [*span, *estimates, Stage("result", tuple(names), choices)]
