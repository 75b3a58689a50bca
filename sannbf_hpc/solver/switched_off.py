"""The line that tells a user which parts of the method their keys have switched off."""

from collections.abc import Callable
from dataclasses import replace

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.recipes import RULES

_ASKED_FOR = ("system.orbitals", "system.irrep")  # the other keys of [system] only say what the system is
_RULE_WORDS = {"projection": "the projection on symmetries", "locality": "the local metric", "growth": "growth"}


def switched_off(
    settings: Settings, electrons: Sector, is_delocalized: bool, resolve: Callable[[Settings, Sector], Choices]
) -> str:
    """Return one line, or an empty one, found by setting each of the user's keys alone.

    Args:
        settings: Those of one stage.
        electrons: The system's space.
        is_delocalized: Whether the input's orbitals spread over the molecule.
        resolve: From settings and a space to the choices.
    """
    choices = resolve(settings, electrons)
    # The rules of chains are no loss to a sum, and a small space has them only if it is sampled.
    method = {"sampler.method": "exact" if choices.sampler.is_exact else "metropolis"}
    usual = with_values(Settings(system=settings.system), dict.fromkeys(_ASKED_FOR) | method)
    all_irreps = replace(electrons, labels=(), irrep=0)
    before = _parts(resolve(usual, all_irreps), is_delocalized)
    in_use = _parts(choices, is_delocalized)
    causes = {key: (with_values(usual, {key: value}), all_irreps) for key, value in settings.chosen().items()}
    if electrons.labels:
        causes["system.irrep"] = usual, electrons
    clauses = []
    for key, alone in causes.items():
        left = _parts(resolve(*alone), is_delocalized) | in_use
        if lost := [part for part, own_key in before.items() if part not in left and key != own_key]:
            clauses.append(f"`{key}` switches off {', '.join(lost)}")
    return "; ".join(clauses) + "." if clauses else ""


def _parts(choices: Choices, is_delocalized: bool) -> dict[str, str | None]:
    """Return the parts in use, each with the key that is meant to switch it, of which nothing need be said."""
    ansatz = choices.ansatz
    parts: list[tuple[bool, str, str | None]] = [
        (choices.orbitals.may_localize or not is_delocalized, "the sampling in local orbitals", None),
        (ansatz.activation == "tanh", "the tanh units", "ansatz.activation"),
        (ansatz.jastrow, "the Jastrow factor", "ansatz.jastrow"),
        (ansatz.pair_rows, "the pair rows", "ansatz.pair_rows"),
        (ansatz.is_start_correlated, "the correlated start", "ansatz.correlated_start"),
        (ansatz.starts > 1, "the race of starts", "ansatz.starts"),
    ]
    has_use = {"projection": ansatz.may_project, "pair_freedom": False}  # the latter is told with the pair rows
    for name in choices.rules:
        words = _RULE_WORDS.get(name, f"the adaptive {name.replace('_', ' ')}")
        parts.append((has_use.get(name, True), words, RULES[name].fixed_by))
    return {words: key for is_used, words, key in parts if is_used}
