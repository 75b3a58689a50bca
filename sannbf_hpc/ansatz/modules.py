"""Any torch module from spatial occupations to orbitals, seen as a function of one flat vector."""

import copy
import hashlib
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from sannbf_hpc.errors import InputError


class FlatModule:
    """A private copy, in evaluation mode. Only parameters that require a gradient are in the vector."""

    def __init__(self, module: nn.Module, orbitals: int, dtype: torch.dtype, device: torch.device) -> None:
        self._module, self._orbitals = copy.deepcopy(module).to(device, dtype).eval(), orbitals
        self._dtype, self._device = dtype, device
        self._start = {name: value.detach() for name, value in self._module.named_parameters() if value.requires_grad}
        self.sizes = [value.numel() for value in self._start.values()]
        self._input_type, self.output_shape = self._probe()

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.to(self._dtype).split(self.sizes)
        return {name: part.view(value.shape) for (name, value), part in zip(self._start.items(), parts, strict=True)}

    def __call__(self, weights: dict[str, Tensor], occupations: Tensor) -> Tensor:
        """[B, K] of 0, 1 and 2 to [B, outputs]."""
        return torch.func.functional_call(self._module, weights, (occupations.to(self._input_type),)).flatten(1)

    @cached_property
    def bytes_per_input(self) -> int:
        """What a pass keeps for its way back, which also bounds what one without gradients holds at a time."""
        saved: list[int] = []

        def kept(count: int) -> int:
            saved.clear()
            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.nbytes), _same):
                self._module(self._examples(count).to(self._input_type))
            return sum(saved)

        return max(kept(3) - kept(2), 0) + 4 * self._dtype.itemsize * int(np.prod(self.output_shape)) + 64

    def starting_vector(self, largest_output: float | None) -> np.ndarray:
        """The module's own values, with its last linear layer shrunk where the outputs must start small."""
        weights = dict(self._start)
        size = float(self(weights, self._examples(32)).square().mean().sqrt())
        if largest_output is not None and size > largest_output:
            for name in self._last_layer():
                weights[name] = weights[name] * (largest_output / size)
        return torch.cat([value.flatten() for value in weights.values()]).double().cpu().numpy()

    def _last_layer(self) -> list[str]:
        """The parameters in which the output is linear, and without which it is zero; none if there are no such."""
        examples, halved = self._examples(4), 0.5 * self(self._start, self._examples(4))
        names = list(self._start)
        for group in (names[n : n + count] for n in reversed(range(len(names))) for count in (1, 2)):
            changed = self._start | {name: 0.5 * self._start[name] for name in group}
            if (self(changed, examples) - halved).norm() < 1e-3 * halved.norm():
                return group
        return []

    def _examples(self, count: int) -> Tensor:
        return torch.tensor(np.random.default_rng(0).integers(0, 3, (count, self._orbitals)), device=self._device)

    def _probe(self) -> tuple[torch.dtype, tuple[int, ...]]:
        """Occupations go in as floats, or as integers to a module that embeds them."""
        if not self.sizes:
            raise InputError("`network` has no parameters that require a gradient.")
        failures = []
        for dtype in (self._dtype, torch.int64):
            try:
                with torch.no_grad():
                    whole, first = (self._module(self._examples(5)[:count].to(dtype)) for count in (5, 1))
            except Exception as error:
                failures.append(error)
                continue
            if not isinstance(whole, Tensor) or not whole.is_floating_point() or whole.shape[:1] != (5,):
                raise InputError("`network` must return one real tensor, whose first axis is the batch.")
            if first.shape != whole[:1].shape or not (first - whole[:1]).norm() <= 1e-3 * first.norm():
                raise InputError(
                    "`network` must give each occupation finite orbitals that depend on nothing else, but its "
                    "output changes with the rest of the batch, or from call to call."
                )
            return dtype, tuple(whole.shape[1:])
        raise InputError(f"`network` fails on occupations [B, {self._orbitals}]: {failures[0]!r}")


def _same(value: Tensor) -> Tensor:
    return value


def signature(module: nn.Module) -> str:
    """The value of `ansatz.network` for a user's module: it changes with all but the trained values."""
    digest, count = hashlib.sha256(" ".join(type(part).__name__ for part in module.modules()).encode()), 0
    for name, value in (*module.named_parameters(), *module.named_buffers()):
        digest.update(f"{name} {tuple(value.shape)}".encode())
        if value.requires_grad:
            count += value.numel()
        else:
            digest.update(value.detach().cpu().float().numpy().tobytes())
    return f"custom:{count}:{digest.hexdigest()[:10]}"


def seeded(make: Callable[[], nn.Module], seed: int) -> nn.Module:
    """Made on the CPU from this seed. The caller's own random numbers stay as they were."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed % 2**63)
        return make()
