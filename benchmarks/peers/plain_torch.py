"""The paper's algorithm as one would first write it in torch. It shares no code with the package.

Configurations are booleans [B, 2K], α first. Every connected configuration gets its own network pass and
R full determinants, and the Jacobian is dense.
"""

import torch


def determinants(orbitals, occupied, coefficients, spinors):
    """Sign and log|Ψ| from spatial orbitals [B, K, N]."""
    size, particles = orbitals.shape[1:]
    places = occupied.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :particles]
    rows = orbitals.gather(1, (places % size)[:, :, None].expand(-1, -1, particles))
    sign, log = torch.linalg.slogdet(rows[:, None] * spinors.permute(2, 0, 1)[places // size].transpose(1, 2))
    top = log.detach().amax(dim=1, keepdim=True)
    total = (sign * (log - top).exp()) @ coefficients
    return total.sign(), total.abs().log() + top[:, 0]


class Model:
    def __init__(self, one_body, two_body, core, blocks, coefficients, spinors):
        """`two_body` is (pq|rs) in full. `blocks` are the embedding, and two layers that end in their bias."""
        self.size, self.core, self.blocks, self.spin = len(one_body), core, blocks, (coefficients, spinors)
        spatial, spin = torch.arange(2 * self.size) % self.size, torch.arange(2 * self.size) // self.size
        equal = spin[:, None] == spin
        self.one_body = one_body[spatial][:, spatial] * equal
        chemists = two_body[spatial][:, spatial][:, :, spatial][..., spatial] * equal[:, :, None, None] * equal
        self.two_body = chemists.permute(0, 2, 1, 3) - chemists.permute(0, 2, 3, 1)  # ⟨pq||rs⟩
        self.fields = torch.einsum("pkqk->kpq", self.two_body).contiguous()

    def amplitudes(self, occupied, blocks=None):
        embedding, first, second = blocks or self.blocks
        levels = occupied[:, : self.size].long() + occupied[:, self.size :]
        hidden = torch.nn.functional.silu(embedding.view(3, 3)[levels].flatten(1) @ first[:-1] + first[-1])
        orbitals = (hidden @ second[:-1] + second[-1]).view(len(occupied), self.size, -1)
        return determinants(orbitals, occupied, *self.spin)

    def row(self, occupied):
        """One configuration's diagonal element, and its excitations as (i, a, j, b) with their unsigned elements."""
        full, empty = occupied.nonzero()[:, 0], (~occupied).nonzero()[:, 0]
        fock = self.one_body + self.fields[full].sum(dim=0)
        diagonal = (fock + self.one_body).diagonal()[full].sum() / 2
        i, a = torch.cartesian_prod(full, empty).T
        pairs, places = torch.combinations(full), torch.combinations(empty)
        doubles = self.two_body[pairs[:, 0], pairs[:, 1]][:, places[:, 0], places[:, 1]]
        left, right = doubles.nonzero(as_tuple=True)
        hops = torch.stack([pairs[left, 0], places[right, 0], pairs[left, 1], places[right, 1]], dim=1)
        return (
            diagonal,
            torch.cat([torch.stack([i, a, a, a], dim=1), hops]),
            torch.cat([fock[i, a], doubles[left, right]]),
        )

    def local_energy(self, occupied, threshold, draws):
        diagonal, hops, elements = self.row(occupied)
        kept = (elements.abs() >= threshold) & (elements != 0)
        if threshold > 0:
            sizes = elements.abs() * ~kept
            counts = torch.multinomial(sizes, draws, replacement=True).bincount(minlength=len(sizes))
            elements = torch.where(kept, elements, elements.sign() * sizes.sum() * counts / draws)
            kept |= counts > 0
        hops, elements = hops[kept], elements[kept]
        connected, numbers = occupied.repeat(len(hops), 1), torch.arange(len(hops))
        for origin, destination in (hops[:, :2].T, hops[:, 2:].T):
            for place, value in ((origin, False), (destination, True)):
                connected[numbers, place] = False
                elements = elements * (1 - 2 * (connected.cumsum(dim=1)[numbers, place] % 2))
                connected[numbers, place] = value
        sign, log = self.amplitudes(torch.cat([occupied[None], connected]))
        return self.core + diagonal + elements @ (sign[1:] * sign[0] * (log[1:] - log[0]).exp())

    def local_energies(self, batch, threshold, draws):
        return torch.stack([self.local_energy(occupied, threshold, draws) for occupied in batch])

    def sample(self, walkers, moves):
        log, numbers = self.amplitudes(walkers)[1], torch.arange(len(walkers))
        for _ in range(moves):
            origin = torch.multinomial(walkers.float(), 1)[:, 0]
            same_spin = torch.arange(2 * self.size) // self.size == origin[:, None] // self.size
            proposed = walkers.clone()
            proposed[numbers, origin] = False
            proposed[numbers, torch.multinomial((same_spin & ~walkers).float(), 1)[:, 0]] = True
            new = self.amplitudes(proposed)[1]
            accepted = torch.rand(len(walkers)).log() < 2 * (new - log)
            walkers, log = torch.where(accepted[:, None], proposed, walkers), torch.where(accepted, new, log)
        return walkers

    def minsr(self, samples, weights, energies, damping):
        by_sample = torch.func.vmap(torch.func.grad(lambda b, n: self.amplitudes(n[None], b)[1][0]), (None, 0))
        jacobian = torch.cat([part.flatten(1) for part in by_sample(self.blocks, samples)], dim=1)
        jacobian = weights.sqrt()[:, None] * (jacobian - weights @ jacobian)
        gram = jacobian @ jacobian.T + damping * torch.eye(len(samples))
        return jacobian.T @ torch.linalg.solve(gram, weights.sqrt() * (energies - weights @ energies))

    def step(self, walkers, moves, threshold, draws, damping):
        samples, counts = self.sample(walkers, moves).unique(dim=0, return_counts=True)
        energies = self.local_energies(samples, threshold, draws)
        return self.minsr(samples, counts.to(energies) / len(walkers), energies, damping)
