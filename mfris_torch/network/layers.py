"""The building blocks of the networks."""

import torch
from torch import Tensor, nn


class SetNetwork(nn.Module):
    """Equivariant in the elements: they meet only through a pooled context."""

    def __init__(self, features: tuple[int, int], outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.embed = nn.Linear(features[0], width)
        self.context = nn.Sequential(nn.Linear(features[1], 2 * width), nn.SiLU())
        self.mixers = nn.ModuleList(
            perceptron(4 * width, 2 * width, 2 * width) for _ in range(depth)
        )
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.head = nn.Linear(width, outputs)

    def forward(
        self, elements: Tensor, overall: Tensor, weights: Tensor, present: Tensor | None = None
    ) -> Tensor:
        """(B, M, outputs) from the features.

        `weights` (B, M) mark a subset to pool as well, and `present` is 0 for any padding.
        """
        pools = torch.stack([torch.ones_like(weights) if present is None else present, weights], 1)
        pools = pools / pools.sum(2, keepdim=True).clamp_min(1e-6)
        state, context = self.embed(elements).relu(), self.context(overall)
        for mixer, layer in zip(self.mixers, self.layers, strict=True):
            summary = torch.cat([(pools @ state).flatten(1), context], 1)
            gain, shift = mixer(summary)[:, None].chunk(2, 2)
            state = state + torch.addcmul(shift, layer(state), 1 + gain).relu()
        return self.head(state)


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """With one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


def silence(layer: nn.Module) -> None:
    """Make a last layer's outputs zero, so that an untrained part leaves the rules as they are."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
