"""Candidates for the lowest state, and how a race between them is judged."""
