"""An active-space solver for PySCF: `mc.fcisolver = Solver(mol)` in CASCI and CASSCF, and `nevpt2(mc)` after them."""

from sannbf_hpc.pyscf.correction import nevpt2
from sannbf_hpc.pyscf.solver import Solver

__all__ = ["Solver", "nevpt2"]
