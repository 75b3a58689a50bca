"""block2's spin-adapted DMRG on an FCIDUMP. It imports nothing of ours, and prints block2's own log.

block2_sweeps.py FCIDUMP THREADS BONDS START: BONDS has one bond dimension a sweep, such as 50,100,200.
START is a configuration state function in block2's letters. From a random state it may never leave a high minimum.
"""

import sys
import tempfile

from pyblock2.driver.core import DMRGDriver, SymmetryTypes

path, threads, bonds = sys.argv[1], int(sys.argv[2]), [int(word) for word in sys.argv[3].split(",")]
with tempfile.TemporaryDirectory() as scratch:
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=2**32)
    driver.bw.b.Random.rand_seed(1)
    driver.read_fcidump(path, pg="c1", iprint=0)
    driver.initialize_system(n_sites=driver.n_sites, n_elec=driver.n_elec, spin=driver.spin)
    mpo = driver.get_qc_mpo(h1e=driver.h1e, g2e=driver.g2e, ecore=driver.ecore, iprint=0)
    ket = driver.get_mps_from_csf_coefficients([sys.argv[4]], [1.0], "KET", iprint=0)
    count = len(bonds)
    driver.dmrg(
        mpo, ket, n_sweeps=count, bond_dims=bonds, noises=[1e-4] * 4 + [1e-5] * count, thrds=[1e-5] * count,
        dav_max_iter=12, tol=0, iprint=1,
    )  # fmt: skip
