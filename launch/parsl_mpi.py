"""One Slurm allocation in which every stage runs under srun. Copy this, and fill in your account and partition."""

from parsl import Config
from parsl.executors import MPIExecutor
from parsl.launchers import SimpleLauncher
from parsl.providers import SlurmProvider

provider = SlurmProvider(
    nodes_per_block=1,
    cores_per_node=16,
    walltime="04:00:00",
    launcher=SimpleLauncher(),
    max_blocks=1,
)
# Workers connect to the driver over the cluster's network. With `retries`, a stage resumes in the next allocation.
config = Config([MPIExecutor(provider=provider, mpi_launcher="srun")], retries=3)
