"""Train your own model with a `VineCRF` loss: any module that scores arcs will do."""

from pathlib import Path

import torch
from jaxtyping import Int
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import tensorvine as tv

K = 8  # the longest arc


class ArcScorer(nn.Module):
    """Scores each word's 2K + 1 neighbours as its head, so the cost is linear in the length."""

    def __init__(self, vocabulary: int, size: int = 32) -> None:
        super().__init__()
        self.embed = nn.Embedding(vocabulary, size)
        self.as_head, self.as_dependent = nn.Linear(size, size), nn.Linear(size, size)
        self.as_root = nn.Linear(size, 1)
        self.distance = nn.Parameter(torch.zeros(2 * K + 1))

    def forward(
        self, words: Int[Tensor, "batch words"], lengths: Int[Tensor, " batch"]
    ) -> tv.VineCRF:
        vectors = self.embed(words)
        # Slot K + h - d of word d is its head h. The layer ignores slots outside the sentence.
        heads = nn.functional.pad(self.as_head(vectors), (0, 0, K, K)).unfold(1, 2 * K + 1, 1)
        arcs = torch.einsum("bdv,bdvs->bds", self.as_dependent(vectors), heads) + self.distance
        return tv.VineCRF(arcs, self.as_root(vectors)[..., 0], lengths, single_root=True)


def padded(rows: list[list[int]], padding: int) -> Int[Tensor, "batch words"]:
    return pad_sequence(list(map(torch.tensor, rows)), batch_first=True, padding_value=padding)


def main() -> None:
    torch.manual_seed(0)
    sentences = list(tv.read_conllu(Path(__file__).parent / "sample" / "train.conllu"))
    forms = sorted({form for sentence in sentences for form in sentence.forms})
    words = padded([[forms.index(form) for form in each.forms] for each in sentences], 0)
    # A head of -1 is unknown, and the loss sums over it.
    gold = padded([[-1 if head is None else head for head in each.heads] for each in sentences], -1)
    lengths = torch.tensor([len(each) for each in sentences])

    model = ArcScorer(len(forms))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    for step in range(41):
        trees = model(words, lengths)
        log_probs = trees.log_prob(gold)
        # A gold tree with crossing arcs, or one longer than K, has a log-probability of -inf.
        loss = -log_probs[log_probs.isfinite()].mean()
        if step % 10 == 0:
            correct = (trees.mode == gold)[gold >= 0].float().mean()
            print(f"step {step:2}: loss {loss.item():.3f}, training heads correct {correct:.0%}")
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


if __name__ == "__main__":
    main()
