"""Spin eigenfunctions as short sums of product states."""
