"""NetKet's side: netket_worker.py FOLDER, which holds problem.npz. It imports nothing of ours.

Each line of input names a meter and a task, and is answered with the reading. Values go to FOLDER/TASK.npy.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import meter
import netket as nk
import netket.experimental as nkx
import numpy as np
from netket._src.ngd.sr_srt_common import srt
from netket._src.ngd.srt_onthefly import srt_onthefly
from netket.vqs.mc.kernels import local_value_kernel_jax_chunked

folder = Path(sys.argv[1])
given = dict(np.load(folder / "problem.npz"))
size, counts = len(given["one_body"]), tuple(given["counts"].tolist())
integrals = {"int1e_kin": given["one_body"], "int1e_nuc": 0.0, "int2e": given["two_body"]}
molecule = SimpleNamespace(nao=size, nelec=counts, intor=integrals.get, energy_nuc=lambda: given["core"])
hamiltonian = nkx.operator.ParticleNumberAndSpinConservingFermioperator2nd.from_pyscf_molecule(molecule, np.eye(size))
parameters = {name: jnp.asarray(given[name]) for name in ("first", "second")}
samples, energies = jnp.asarray(given["samples"], jnp.int8), jnp.asarray(given["energies"])


def log_psi(variables, occupied):
    first, second = variables["params"]["first"], variables["params"]["second"]

    def one(occupied):
        orbitals = jax.nn.silu((2.0 * occupied - 1) @ first[:-1] + first[-1]) @ second[:-1] + second[-1]
        return nk.jax.logdet_cmplx(orbitals.reshape(2 * size, -1)[occupied.nonzero(size=sum(counts))[0]])

    return jnp.vectorize(one, signature="(n)->()")(occupied)


def log_size(variables, occupied):
    return log_psi(variables, occupied).real


@jax.jit
def local_energies(parameters, batch, operator):
    return local_value_kernel_jax_chunked(log_psi, {"params": parameters}, batch, operator, chunk_size=8192).real


def minsr(method):
    """The real mode, which does half the work of the one that NetKet would pick for this model."""
    options = {"diag_shift": float(given["damping"]), "solver_fn": nk.optimizer.solver.cholesky, "mode": "real"}
    return jax.flatten_util.ravel_pytree(method(log_size, energies, parameters, {}, samples, **options)[0])[0] / 2


TASKS = {
    "energies": lambda: local_energies(parameters, samples[: int(given["exact"])], hamiltonian),
    "minsr": lambda: minsr(srt),
    "minsr_on_the_fly": lambda: minsr(srt_onthefly),
}
for line in sys.stdin:
    name, task = line.split()
    print("reading", getattr(meter, name)(lambda task=task: np.save(folder / task, TASKS[task]())), flush=True)
