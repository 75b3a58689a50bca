"""What a run would be, without running it."""

from dataclasses import replace
from typing import Any

from sannbf_hpc.campaign.forecast import forecast
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.launcher import host_memory
from sannbf_hpc.settings import Settings
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.memory import GIB, Hardware, plan_memory


def inspection(settings: Settings, gpus: int = 0) -> dict[str, Any]:
    """Return the facts of a run on so many GPUs, or with none on this machine's cores."""

    def check(sector: Sector) -> None:
        if 6 * sector.orbitals**4 > host_memory():
            raise InputError(
                f"The integrals of {sector.orbitals} orbitals do not fit in this machine's memory. Lower "
                "`system.active`."
            )

    system = settings.system
    # The first determinant of an FCIDUMP is meant in the file's own orbitals.
    source = open_source(replace(system, orbitals=None) if system.fcidump else system, check)
    sector = source.sector
    check(sector)
    stages = resolved_stages(settings, sector, source.is_delocalized and system.orbitals != "localized")
    space = source.build()
    hamiltonian = space.hamiltonian
    warnings = list(space.warnings)
    memory = max((plan_memory(stage, sector, Hardware.of(settings)) for stage in stages), key=lambda plan: plan.peak)
    try:
        memory.require_fit()
    except InputError as error:
        warnings.append(str(error))
    expected = [forecast(stage, hamiltonian, Hardware.of(settings), gpus) for stage in stages]
    peak = max(own.peak for own in expected)
    last = expected[-1]
    facts = {
        "orbitals": sector.orbitals,
        "electrons": sector.particles,
        "spin": sector.spin,
        "core_energy": hamiltonian.core_energy,
        "first_determinant_energy": hamiltonian.first_determinant_energy(),
        "determinants": sector.dimension,
        "representation": stages[-1].ansatz.representation,
        "sampler": "exact" if stages[-1].sampler.is_exact else "metropolis",
        "parameters": last.parameters,
        **last.size._asdict(),
        "step_seconds": float(f"{last.step_seconds:.2g}"),
        **({} if last.steps is None else {"steps": last.steps}),
        "memory": round(peak / GIB, 3),
        "memory_bytes": int(peak),
        "warnings": warnings,
        "notes": [*space.notes, *filter(None, [stages[-1].switched_off])],
    }
    if isinstance(source, Molecule) and not source.is_delocalized:
        facts["orbitals_by_atom"] = source.orbitals_by_atom()
    return facts
