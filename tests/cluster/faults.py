"""Slurm's commands with faults in front of them, as a loaded controller has."""

import shutil

#: What a command does once for each file of that name in the folder: the real thing or not, and then how it ends.
_FAULTS = """#!/bin/bash
for fault in {folder}/{name}.*; do
    rm "$fault" 2>/dev/null || continue
    case $fault in
    *.lost*) echo "{name}: error: Socket timed out on send/recv operation" >&2 ;;
    *.unconfirmed*) {real} "$@" >/dev/null; echo "{name}: error: Socket timed out on send/recv operation" >&2 ;;
    *.hangs*) exec sleep 1000 ;;
    esac
    exit 1
done
[ -e {folder}/{name}-is-down ] && echo "Unable to contact slurm controller" >&2 && exit 1
exec {real} "$@"
"""
KINDS = ("sbatch.lost", "sbatch.unconfirmed", "sbatch.hangs", "squeue.lost", "squeue.hangs", "scancel.lost")


def with_faults(environment, folder):
    """Touch a file in `folder`, such as sbatch.lost, and the next such command fails in that way."""
    (folder / "bin").mkdir(parents=True)
    for name in ("sbatch", "squeue", "scancel"):
        (folder / "bin" / name).write_text(_FAULTS.format(folder=folder, name=name, real=shutil.which(name)))
        (folder / "bin" / name).chmod(0o755)
    return environment | {"PATH": f"{folder}/bin:{environment['PATH']}"}
