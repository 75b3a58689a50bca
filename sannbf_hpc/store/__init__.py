"""The run folder: records, checkpoints, results and their format version."""
