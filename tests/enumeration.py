"""The oracle: every parse of a short sentence, listed and scored one by one.

It shares no code with the charts.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from hypothesis import strategies as st

import tensorvine as tv


def is_projective_forest(heads):
    """Every word reaches 0, and every word under an arc descends from that arc's head."""
    ancestors = {}
    for word in range(1, len(heads) + 1):
        path = [word]
        while path[-1] != 0:
            if heads[path[-1] - 1] in path:
                return False
            path.append(heads[path[-1] - 1])
        ancestors[word] = path
    return all(
        head in ancestors[inner]
        for word, head in enumerate(heads, 1)
        for inner in range(min(word, head) + 1, max(word, head))
    )


@cache
def _forests(n):
    return list(filter(is_projective_forest, itertools.product(range(n + 1), repeat=n)))


def all_parses(n, k, single_root):
    return [
        heads
        for heads in _forests(n)
        if all(head == 0 or abs(head - word) <= k for word, head in enumerate(heads, 1))
        and (heads.count(0) == 1 or not single_root)
    ]


@dataclass
class Case:
    """The arguments of a VineCRF, with NaN in every slot that it must ignore."""

    arcs: torch.Tensor
    root: torch.Tensor
    lengths: list
    k: int
    single_root: bool
    dense: bool
    stop: torch.Tensor = None
    first: torch.Tensor = None
    tags: torch.Tensor = None
    transitions: torch.Tensor = None

    @property
    def labelled(self):
        return self.arcs.dim() == 4 or self.root.dim() == 3

    def names(self):
        every = ("arcs", "root", "stop", "first", "transitions")
        return [name for name in every if getattr(self, name) is not None]

    def tensors(self):
        return [getattr(self, name) for name in self.names()]

    def with_tensors(self, tensors):
        return replace(self, **dict(zip(self.names(), tensors, strict=True)))

    def map(self, function):
        return self.with_tensors([function(tensor) for tensor in self.tensors()])

    def differentiable(self):
        return self.map(lambda tensor: tensor.detach().clone().requires_grad_())

    def vine(self, backend):
        options = {
            "single_root": self.single_root,
            "backend": backend,
            "valence": None if self.stop is None else tv.Valence(self.stop, self.first),
            "root_bigram": None
            if self.tags is None
            else tv.RootBigram(self.tags, self.transitions),
        }
        if self.dense:
            return tv.VineCRF.from_dense(self.arcs, self.root, self.lengths, k=self.k, **options)
        return tv.VineCRF(self.arcs, self.root, torch.tensor(self.lengths), **options)

    def slot(self, b, head, word):
        """Head and word count from 1."""
        return (b, head - 1, word - 1) if self.dense else (b, word - 1, self.k + head - word)

    def _parts(self, b, heads, labels):
        for word, (head, label) in enumerate(zip(heads, labels, strict=True), 1):
            if head == 0:
                yield "root", (b, word - 1, label)[: self.root.dim()]
            else:
                yield "arcs", (*self.slot(b, head, word), label)[: self.arcs.dim()]
        for head in range(1, len(heads) + 1 if self.stop is not None else 0):
            dependents = [word for word, own in enumerate(heads, 1) if own == head]
            sides = [d for d in dependents if d < head][::-1], [d for d in dependents if d > head]
            for side, outwards in enumerate(sides):
                yield "stop", (b, head - 1, side, int(bool(outwards)))
                if outwards and self.first is not None:
                    yield "first", self.slot(b, head, outwards[0])
        if self.tags is not None:
            edge = self.transitions.shape[-1] - 1
            tags = [int(self.tags[b, word]) for word, head in enumerate(heads) if head == 0]
            for pair in itertools.pairwise([edge, *tags, edge]):
                yield "transitions", (b, *pair)[-self.transitions.dim() :]

    def _label_choices(self, head):
        tensor, plain = (self.root, 2) if head == 0 else (self.arcs, 3)
        return range(tensor.shape[-1] if tensor.dim() > plain else 1)

    def enumerate(self, b):
        """The allowed (heads, labels) of one sentence, and their scores in float64."""
        offsets, flat = {}, [torch.zeros(1, dtype=torch.float64)]
        for name in self.names():
            tensor = getattr(self, name)
            start = sum(map(len, flat))
            offsets[name] = torch.arange(start, start + tensor.numel()).view(tensor.shape).numpy()
            flat.append(tensor.double().flatten())
        parses = [
            (heads, labels)
            for heads in all_parses(self.lengths[b], self.k, self.single_root)
            for labels in itertools.product(*map(self._label_choices, heads))
        ]
        rows = [[offsets[name][at] for name, at in self._parts(b, *parse)] for parse in parses]
        size = 6 * self.lengths[b]
        index = torch.tensor([row + [0] * (size - len(row)) for row in rows], dtype=torch.long)
        scores = torch.cat(flat)[index.view(-1, size)].sum(1)
        allowed = scores > -math.inf
        return list(itertools.compress(parses, allowed.tolist())), scores[allowed]

    def padded(self, values):
        return [*values] + [-1] * (self.root.shape[1] - len(values))


def make_case(
    lengths,
    k,
    *,
    single_root=False,
    dense=False,
    labels=(0, 0),
    valence=None,
    bigram=None,
    forbidden=0.0,
    scale=1.0,
    padding=0,
    seed=0,
):
    """Valence is None, "stop" or "first"; bigram is None, "shared" or "batched"."""
    generator = torch.Generator().manual_seed(seed)
    batch, words = len(lengths), max(lengths) + padding

    def scores(*shape, rate=forbidden):
        shape = [size for size in shape if size]
        values = scale * torch.randn(shape, generator=generator, dtype=torch.float64)
        return values.masked_fill(torch.rand(shape, generator=generator) < rate, -math.inf)

    slots = words if dense else 2 * k + 1
    arcs, root = scores(batch, words, slots, labels[0]), scores(batch, words, labels[1])
    case = Case(arcs, root, list(lengths), k, single_root, dense)
    if valence:
        case.stop = scores(batch, words, 2, 2, rate=forbidden / 4)
        case.first = scores(batch, words, slots, rate=forbidden / 2) if valence == "first" else None
    if bigram:
        case.tags = torch.randint(3, (batch, words), generator=generator)
        case.transitions = scores(batch * (bigram == "batched"), 4, 4, rate=forbidden / 2)

    ignored = torch.ones(batch, words, slots, dtype=torch.bool).numpy()
    for b, length in enumerate(lengths):
        for word in range(1, length + 1):
            for head in range(max(1, word - k), min(length, word + k) + 1):
                ignored[case.slot(b, head, word)] = head == word
        root[b, length:] = math.nan
        if valence:
            case.stop[b, length:] = math.nan
        if bigram:
            case.tags[b, length:] = -100
    arcs[torch.from_numpy(ignored)] = math.nan
    if case.first is not None:
        case.first[torch.from_numpy(ignored)] = math.nan
    return case


@st.composite
def cases(draw, longest=5, **fixed):
    labels = fixed.pop("labels", None) or draw(
        st.sampled_from([(0, 0), (0, 0), (0, 0), (2, 2), (2, 0), (0, 2)])
    )
    longest = min(longest, 4) if any(labels) else longest
    options = {
        "lengths": st.lists(st.sampled_from(range(longest, 0, -1)), min_size=1, max_size=4),
        "k": st.sampled_from([2, 1, *range(3, longest + 2), 0]),
        "single_root": st.booleans(),
        "dense": st.booleans(),
        "valence": st.sampled_from([None, "stop", "first"]),
        "bigram": st.sampled_from([None, "shared", "batched"]),
        "forbidden": st.sampled_from([0.0, 0.2, 0.5]),
        "scale": st.sampled_from([1.0, 10.0, 1000.0]),
        "padding": st.sampled_from([0, 1, 13]),
        "seed": st.integers(0, 10_000),
    }
    drawn = {name: draw(strategy) for name, strategy in options.items() if name not in fixed}
    return make_case(labels=labels, **drawn, **fixed)
