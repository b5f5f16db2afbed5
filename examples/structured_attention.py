"""Marginals as attention: each word attends to its head, in expectation over all trees.

The model is never shown a tree. Each word only has to report a random value that its head holds,
and the gradient through the marginals teaches the scorer where the heads are.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

import tensorvine as tv

K = 3  # how far a word can look
WORDS = ["the", "old", "dog", "chased", "a", "cat"]
HEADS = [3, 3, 4, 0, 6, 4]  # from 1, with 0 for the root


class TreeAttention(nn.Module):
    def __init__(self, vocabulary: int, size: int = 16) -> None:
        super().__init__()
        self.queries, self.keys = nn.Embedding(vocabulary, size), nn.Embedding(vocabulary, size)
        self.root = nn.Embedding(vocabulary, 1)

    def trees(self, words: Int[Tensor, "batch words"]) -> tv.VineCRF:
        scores = self.keys(words) @ self.queries(words).mT / self.keys.embedding_dim
        return tv.VineCRF.from_dense(scores, self.root(words)[..., 0], k=K, single_root=True)

    def forward(
        self, words: Int[Tensor, "batch words"], values: Float[Tensor, "batch words size"]
    ) -> Float[Tensor, "batch words size"]:
        # In place of a softmax: weights[b, h, d] is the probability that h is the head of d.
        # What a word's weights lack of 1 is its probability of being the root.
        weights = self.trees(words).marginals.arcs
        return weights.mT @ values


def main() -> None:
    torch.manual_seed(0)
    words = torch.arange(len(WORDS))[None]
    attention = TreeAttention(len(WORDS))
    optimizer = torch.optim.Adam(attention.parameters(), lr=0.1)
    for step in range(31):
        values = torch.randn(1, len(WORDS), 64)
        wanted = nn.functional.pad(values, (0, 0, 1, 0))[:, HEADS]  # zeros for the root
        loss = nn.functional.mse_loss(attention(words, values), wanted)
        if step % 10 == 0:
            print(f"step {step:2}: loss {loss.item():.3f}")
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    arcs, root = attention.trees(words).marginals
    weights = torch.cat([root, arcs[0]]).detach()
    for word, own in zip(WORDS, weights.T, strict=True):
        print(f"{word:>6} attends to {['ROOT', *WORDS][own.argmax()]:<6} {own.max():.2f}")


if __name__ == "__main__":
    main()
