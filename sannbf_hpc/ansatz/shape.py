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
    network: str = "perceptron"
    activation: str = "silu"
    jastrow: bool = False

    @property
    def outputs(self) -> int:
        return self.sets * self.sector.orbitals * (1 if self.spin_adapted else 2) * self.sector.particles

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """A perceptron's matrices [inputs, outputs]: the embedding (SA-NNBF only), then layers with a bias row."""
        inputs = (3 if self.spin_adapted else 2) * self.sector.orbitals
        widths = [inputs, *[self.hidden] * self.layers, self.outputs]
        layers = [(before + 1, after) for before, after in zip(widths, widths[1:], strict=False)]
        return [(1, 9), *layers] if self.spin_adapted else layers

    @property
    def jastrow_size(self) -> int:
        """The entries of the Jastrow matrix [K + 1, K], which follow the perceptron's blocks."""
        return (self.sector.orbitals + 1) * self.sector.orbitals if self.jastrow else 0

    @property
    def parameters(self) -> int:
        if self.network == "perceptron":
            return sum(inputs * outputs for inputs, outputs in self.blocks) + self.jastrow_size
        if self.network == "transformer":
            each = 3 * self.sector.orbitals + self.layers * (8 * self.hidden + 2) + self.outputs
            return self.hidden * each + self.outputs
        return int(self.network.split(":")[1]) + self.outputs
