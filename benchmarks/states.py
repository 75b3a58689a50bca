"""States, CASSCF and NEVPT2 beside PySCF's exact solver: python benchmarks/states.py [SECTION]..."""

import time

import numpy as np
from common import sections
from pyscf import fci, gto, mcscf, mrpt, scf
from records import row, table

from sannbf_hpc.pyscf import Solver, nevpt2

N2 = "N 0 0 0; N 0 0 1.1"
SMALL = {
    "N2 (6e,6o)": (N2, "cc-pvdz", 0, (6, 6)),
    "Formaldehyde (4e,4o)": ("C 0 0 0; O 0 0 1.22; H 0 0.94 -0.59; H 0.1 -0.94 -0.59", "6-31g", 0, (4, 4)),
    "NH2 (5e,6o)": ("N 0 0 0; H 0 0.8 0.63; H 0 -0.85 0.63", "6-31g", 1, (6, 5)),
    "Ozone (8e,7o)": ("O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.7", "6-31g", 0, (7, 8)),
}
WATER = ("O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.62", "cc-pvdz", 0, (12, 8))


class Dense(fci.direct_spin1.FCI):
    """Davidson's iteration misses states of an irrep that its start lacks, so it is given the exact ones."""

    def kernel(self, h1e, eri, norb, nelec, ci0=None, **options):
        sizes = [fci.cistring.num_strings(norb, count) for count in nelec]
        if ci0 is None and np.prod(sizes) < 2000:
            order, matrix = self.pspace(h1e, eri, norb, nelec, self.make_hdiag(h1e, eri, norb, nelec), 2000)
            vectors = np.linalg.eigh(matrix)[1][np.argsort(order)].T.reshape(-1, *sizes)
            multiplicity = nelec[0] - nelec[1] + 1
            ci0 = [own for own in vectors[:60] if abs(fci.spin_square(own, norb, nelec)[1] - multiplicity) < 1e-3]
            ci0 = ci0[: options.get("nroots") or self.nroots]
        return super().kernel(h1e, eri, norb, nelec, ci0, **options)


def both(method, atoms, basis, spin, space):
    field = scf.RHF(gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)).run()
    theirs, ours = method(field, *space), method(field, *space)
    theirs.fcisolver, ours.fcisolver = Dense(field.mol), Solver(field.mol)
    return theirs.fix_spin_(0.5, spin * (spin + 2) / 4), ours


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def worst(found, expected):
    return f"{1e3 * np.abs(np.subtract(found, expected)).max():.4f}"


def strengths(calculation):
    active = calculation.mo_coeff[:, calculation.ncore :][:, : calculation.ncas]
    position = active.T @ calculation.mol.intor("int1e_r") @ active
    first, *others = calculation.ci
    densities = (calculation.fcisolver.trans_rdm1(first, own, calculation.ncas, calculation.nelecas) for own in others)
    moments = np.array([np.tensordot(position, density) for density in densities])
    return 2 / 3 * (calculation.e_tot[1:] - calculation.e_tot[0]) * (moments**2).sum(axis=1)


def casscf():
    """Run it alone with OMP_NUM_THREADS=1: the time includes loading the kernels."""
    theirs, ours = both(mcscf.CASSCF, *SMALL["N2 (6e,6o)"])
    seconds = timed(ours.kernel)[1]
    print(f"N2 CASSCF(6,6): {seconds:.1f} CPU-s, {time.process_time():.1f} with imports and SCF;", end=" ")
    print(worst(ours.e_tot, theirs.kernel()[0]), "mHa")


def small():
    """Differences from PySCF. Its CASSCF goes on from our orbitals, since there may be several minima."""
    table("System", "States", "Strengths (%)", "Averaged CASSCF", "CASSCF", "Gradient", "NEVPT2", "CPU-s")
    for name, system in SMALL.items():
        began = time.process_time()
        roots, averaged, single = (both(method, *system) for method in (mcscf.CASCI, mcscf.CASSCF, mcscf.CASSCF))
        count = 2 if system[0] == N2 else 3  # its third state is one of a degenerate pair
        for side in range(2):
            roots[side].fcisolver.nroots = count
            roots[side].run(), averaged[side].state_average_([1 / count] * count)
        for theirs, ours in (averaged, single):
            theirs.run(ours.run().mo_coeff)
        expected, found = map(strengths, roots)
        bright = expected > 1e-4
        off = f"{100 * np.abs(found / expected - 1)[bright].max():.2f}" if bright.any() else "dark"
        gradient = np.abs(np.subtract(*(own.Gradients().kernel() for own in single))).max()
        row(
            name, worst(*(own.e_tot for own in roots)), off, worst(*(own.e_states for own in averaged)),
            worst(*(own.e_tot for own in single)), f"{gradient:.0e}",
            worst(nevpt2(single[1])[0], mrpt.NEVPT(single[0]).kernel()), f"{time.process_time() - began:.0f}",
        )  # fmt: skip


def sampled():
    """Water (8e,12o), which has 245,025 determinants. PySCF's own side takes most of the time."""
    table("What", "Error (mHa)", "Converged", "CPU-s")
    theirs, ours = both(mcscf.CASCI, *WATER)
    theirs.fcisolver.nroots = ours.fcisolver.nroots = 3
    seconds = timed(ours.kernel)[1]
    errors = zip(1e3 * (ours.e_tot - theirs.kernel()[0]), 1e3 * ours.fcisolver.energy_error, strict=True)
    row("3 states", "; ".join("{:.2f} ± {:.2f}".format(*own) for own in errors), ours.converged, f"{seconds:.0f}")
    ours = both(mcscf.CASCI, *WATER)[1].run()
    (energy, error), seconds = timed(lambda: nevpt2(ours))
    row("NEVPT2", f"{1e3 * (energy - mrpt.NEVPT(theirs).kernel()):.2f} ± {1e3 * error:.2f}", "", f"{seconds:.0f}")


def averaged():
    """Two states of the same water. Each solver starts from the mean field's orbitals."""
    theirs, ours = (own.state_average_([0.5, 0.5]) for own in both(mcscf.CASSCF, *WATER))
    seconds = timed(ours.set(conv_tol=1e-4).kernel)[1]
    errors = zip(1e3 * (ours.e_states - theirs.run().e_states), 1e3 * ours.fcisolver.energy_error, strict=True)
    converged = ours.converged and ours.fcisolver.converged
    table("What", "Error (mHa)", "Converged", "CPU-s")
    row("Averaged CASSCF", "; ".join("{:.2f} ± {:.2f}".format(*own) for own in errors), converged, f"{seconds:.0f}")


if __name__ == "__main__":
    sections(casscf, small, sampled, averaged)
