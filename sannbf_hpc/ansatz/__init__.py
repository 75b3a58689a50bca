"""The wavefunctions: SA-NNBF, the NNBF baseline, and where they start."""
