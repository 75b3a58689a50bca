"""From the `network` of the Python interface to a module, and the settings that go with it."""

import math
from collections.abc import Callable

import torch
from torch.nn import Module

from sannbf_hpc.ansatz.modules import FlatModule, seeded, signature
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.files import check_together
from sannbf_hpc.settings.keys import Origin, with_values
from sannbf_hpc.solver.defaults import particle_sector, resolved_stages

Network = Module | Callable[[int, int], Module]
"""A module, or a function that makes one for K orbitals and N sampled particles."""


def with_network(world: World, settings: Settings, electrons: Sector, network: Network) -> tuple[Settings, Module]:
    """The module's output decides `ansatz.sets`, and between electrons and holes where that is left on auto."""
    usual = particle_sector(resolved_stages(settings, electrons)[0].ansatz.representation, electrons)
    module = _made(network, usual, settings.seed)
    shape = FlatModule(module, electrons.orbitals, torch.float64, torch.device("cpu")).output_shape
    sectors = {"electron": electrons, "hole": electrons.holes()}
    names = [settings.ansatz.representation] if settings.ansatz.representation else list(sectors)
    for name in sorted(names, key=lambda name: sectors[name] != usual):
        matrix = electrons.orbitals, sectors[name].particles
        sets = settings.ansatz.sets or (shape[0] if len(shape) == 3 else 1)
        if shape in ((sets * math.prod(matrix),), (sets, *matrix)) or (sets, shape) == (1, matrix):
            keys = {"ansatz.network": signature(module), "ansatz.sets": sets, "ansatz.representation": name}
            if len(set(world.gather_objects(keys["ansatz.network"]))) > 1:
                raise InputError("`network` differs between the ranks in its layers or buffers. Seed torch first.")
            settings = with_values(settings, keys)
            check_together(settings, Origin("settings"))
            return settings, module
    wanted = " or ".join(f"N = {sectors[name].particles} {name}s" for name in names)
    raise InputError(
        f"`network` returns [B, {', '.join(map(str, shape))}], but orbitals are [B, K, N], [B, K·N] or "
        f"[B, sets, K, N], with K = {electrons.orbitals} and {wanted}."
    )


def stored_network(choices: Choices, electrons: Sector, network: Network) -> Module:
    """The module of a stored run, whose `choices` say which it was."""
    module = _made(network, particle_sector(choices.ansatz.representation, electrons), choices.seed)
    if signature(module) != choices.ansatz.network:
        raise InputError(
            f"`network` is not the one that made this run ({choices.ansatz.network}): its layers, their sizes, or "
            "its buffers or frozen parameters differ."
        )
    return module


def _made(network: Network, particles: Sector, seed: int) -> Module:
    module: object = network
    if callable(network) and not isinstance(network, Module):
        module = seeded(lambda: network(particles.orbitals, particles.particles), seed)
    if not isinstance(module, Module):
        raise InputError("`network` must be a torch.nn.Module, or a function of (K, N) that returns one.")
    return module
