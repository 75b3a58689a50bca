"""The stages of a run, and the order in which they depend on each other."""

from dataclasses import dataclass, replace

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.defaults import for_pretraining, resolved

TRAININGS = ("pretrain", "optimize")


@dataclass(frozen=True)
class Stage:
    """`name` is the kind, with a number where there can be several. `needs` are names."""

    name: str
    needs: tuple[str, ...]
    choices: Choices

    @property
    def kind(self) -> str:
        return self.name.rstrip("0123456789")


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
    return stages + measuring_stages(needs[0], optimizations[-1])


def measuring_stages(state: str, choices: Choices) -> list[Stage]:
    """The pieces of an estimate of the stage named `state`, and the result."""
    count = 1 if choices.sampler.is_exact else choices.estimate.pieces
    pieces = [Stage(f"estimate{number}", (state,), choices) for number in range(1, count + 1)]
    return [*pieces, Stage("result", tuple(piece.name for piece in pieces), choices)]
