"""The stages before any sampling: integrals, the spin function, and DMRG. Rank 0 does their work."""

from sannbf_hpc.campaign.defaults import coupling_path_of, follows_mean_field
from sannbf_hpc.campaign.job import Job, Pace
from sannbf_hpc.campaign.plan import Stage
from sannbf_hpc.errors import InputError, SannbfError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.mean_field import MeanField, in_representation, lowest_mean_field
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.mps.dmrg import run_dmrg
from sannbf_hpc.parallel import available_cores
from sannbf_hpc.settings import Settings
from sannbf_hpc.spin.compression import compress, loss_of
from sannbf_hpc.spin.function import SpinFunction, quadrature
from sannbf_hpc.store.files import Record
from sannbf_hpc.store.records import integrals_record, mps_record, spin_record


def integrals_stage(job: Job, stage: Stage) -> None:
    pace = Pace(0)

    def work() -> Record:
        from threadpoolctl import threadpool_limits

        source = job.source or open_source(stage.settings.system)
        if source.identity != job.plan.identity:
            raise InputError("The input has changed since this run was planned. Submit it again with another --out.")
        with threadpool_limits(1):  # the same bits on any number of cores
            space = source.build()
            return integrals_record(space, lowest_mean_field(space.hamiltonian))

    record = job.world.on_root(work)
    job.save(stage, record, True, seconds=pace.seconds)
    job.source = None
    job.reporter.note(f"Mean field: {record.meta['mean_field_energy']:.6f}")


def flips_for(settings: Settings, electrons: Sector, mean_field: MeanField) -> int:
    """By how much the S_z of the starting determinant lies below S."""
    if mean_field.magnet is None or not follows_mean_field(settings, electrons):
        return 0
    return electrons.n_alpha - mean_field.magnet.alpha.shape[1]


def spin_function(settings: Settings, path: str, flips: int) -> tuple[SpinFunction, float]:
    """The function that the settings ask for, and its loss."""
    options = settings.spin_function
    if flips:
        return quadrature(path.count("+"), path.count("-"), flips=flips), 0.0
    if options.method == "quadrature":
        function = quadrature(path.count("+"), path.count("-"))
    else:
        function = compress(path, options.threshold)
    loss = loss_of(function, path)
    if options.method == "als" and loss > 1.01 * options.threshold:
        raise SannbfError(
            f"The spin function reached a loss of {loss:.1e} with {function.terms} terms, not {options.threshold:g}. "
            "Raise `spin_function.threshold`, or choose a `spin_function.path` with fewer turns."
        )
    return function, loss


def spin_stage(job: Job, stage: Stage) -> None:
    pace, path = Pace(0), coupling_path_of(stage.settings, job.plan.electrons)
    flips = flips_for(stage.settings, job.plan.electrons, job.integrals[1]) if stage.needs else 0
    function, loss = job.world.on_root(lambda: spin_function(stage.settings, path, flips))
    job.save(
        stage, spin_record(function, path=None if flips else path, flips=flips, loss=loss), True, seconds=pace.seconds
    )


def dmrg_stage(job: Job, stage: Stage) -> None:
    pace, (space, mean_field), options = Pace(0), job.integrals, stage.settings.pretrain
    particles = in_representation(stage.settings.ansatz.representation, space.hamiltonian, mean_field)
    threads = min(len(available_cores()), job.world.threads * job.world.local_size)
    job.reporter.note(f"DMRG at bond dimension {options.bond_dimension}…")
    folder = job.folder.stage_path(stage.label)
    energy, blocks = job.world.on_root(
        lambda: run_dmrg(*particles, options, threads, folder, job.control.stop_if_signalled)
    )
    job.save(stage, mps_record(blocks, energy=energy), True, seconds=pace.seconds)
    job.reporter.note(f"DMRG: {energy:.6f}")
