"""Stages and their order, run in one job or as a pipeline."""
