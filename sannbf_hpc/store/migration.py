"""Format 1 stored no choices, but settings in which all that did not adapt was filled in."""

from dataclasses import replace

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import AnsatzChoices, Choices
from sannbf_hpc.solver.defaults import resolved


def ansatz_of_format_1(settings: Settings) -> AnsatzChoices:
    given = settings.ansatz
    assert given.hidden and given.representation
    return AnsatzChoices(
        spin_adapted=given.kind == "sa-nnbf",
        network=given.network,
        hidden=given.hidden,
        widest=given.hidden,
        layers=given.layers or 1,
        sets=given.sets or 1,
        activation="silu",
        jastrow=False,
        representation=given.representation,
        precision=given.precision,
        start=given.start,
    )


def choices_of_format_1(settings: Settings, electrons: Sector) -> Choices:
    choices = resolved(settings, electrons)
    return replace(choices, ansatz=ansatz_of_format_1(settings), orbitals=replace(choices.orbitals, may_localize=False))
