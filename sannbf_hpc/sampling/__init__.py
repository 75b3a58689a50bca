"""Weighted configurations that stand for |Ψ|²: from Metropolis chains, or from the whole space."""
