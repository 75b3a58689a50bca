"""The sizes of a backflow network, and the layout of its flat parameter vector."""

from dataclasses import dataclass

from sannbf_hpc.hamiltonian.integrals import Sector


@dataclass(frozen=True)
class Shape:
    sector: Sector
    spin_adapted: bool
    hidden: int
    layers: int = 1
    sets: int = 1

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """Matrices [inputs, outputs] in order: the embedding (SA-NNBF only), then layers with a bias row."""
        orbitals = self.sector.orbitals
        inputs, rows = (3 * orbitals, orbitals) if self.spin_adapted else (2 * orbitals, 2 * orbitals)
        widths = [inputs, *[self.hidden] * self.layers, self.sets * rows * self.sector.particles]
        layers = [(before + 1, after) for before, after in zip(widths, widths[1:], strict=False)]
        return [(1, 9), *layers] if self.spin_adapted else layers

    @property
    def parameters(self) -> int:
        return sum(inputs * outputs for inputs, outputs in self.blocks)
