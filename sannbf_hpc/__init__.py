"""Spin-adapted neural-network backflow for strongly correlated molecules."""

__version__ = "0.1.0"
