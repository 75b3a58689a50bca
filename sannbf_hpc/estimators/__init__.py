"""Local energies, observables, their error bars, and whether they can be trusted."""
