"""Integrals: where they come from, and what is done to them before any sampling."""
