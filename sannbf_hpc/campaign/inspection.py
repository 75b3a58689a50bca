"""What a run would be, without running it."""

from dataclasses import replace
from typing import Any

from sannbf_hpc.campaign.defaults import resolved_stages, shape_of
from sannbf_hpc.campaign.memory import GIB, host_memory, plan_memory
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import Settings


def inspection(settings: Settings) -> dict[str, Any]:
    def check(sector: Sector) -> None:
        resolved_stages(settings, sector)
        if 6 * sector.orbitals**4 > host_memory():
            raise InputError(
                f"The integrals of {sector.orbitals} orbitals do not fit in this machine's memory. Lower "
                "`system.active`."
            )

    system = settings.system
    # The first determinant of an FCIDUMP is meant in the file's own orbitals.
    source = open_source(replace(system, orbitals=None) if system.fcidump else system, check)
    space, delocalized = source.build(), source.delocalized and system.orbitals != "localized"
    hamiltonian, warnings = space.hamiltonian, list(space.warnings)
    sector, stages = hamiltonian.sector, resolved_stages(settings, hamiltonian.sector, delocalized)
    memory = max((plan_memory(stage, sector) for stage in stages), key=lambda plan: plan.peak)
    try:
        memory.require_fit()
    except InputError as error:
        warnings.append(str(error))
    return {
        "orbitals": sector.orbitals,
        "electrons": sector.particles,
        "spin": sector.spin,
        "core_energy": hamiltonian.core_energy,
        "first_determinant_energy": hamiltonian.first_determinant_energy(),
        "determinants": sector.dimension,
        "representation": stages[-1].ansatz.representation,
        "sampler": stages[-1].sampler.method,
        "parameters": shape_of(stages[-1], sector).parameters,
        "memory": round(memory.peak / GIB, 3),
        "memory_bytes": int(memory.peak),
        "warnings": warnings,
    }
