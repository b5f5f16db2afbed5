"""From any dependency model's arc scores to its answer: given heads, k-best and probabilities."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tensorvine.charts.vine import parses
from tensorvine.charts.vine.band import at_heads
from tensorvine.charts.vine.problem import VineFrame, VineScores
from tensorvine.distributions import RootBigram, Valence, VineCRF
from tensorvine.parsers.base import Request
from tensorvine.parsers.dependency.fitting import fitted
from tensorvine.treebank import Sentence
from tensorvine.treebank.transforms import find_cycle, rooted_words

# Time is cubic in the widest arc that the chart allows. This one takes a few seconds.
WIDEST_ARC = 2000
# The most scores that one sentence may have. A million words with UPOS tags fit under k=20.
MOST_SCORES = 100_000_000

PROBABILITY = "HeadProb"
_SENTENCE_ID = re.compile(r"#\s*sent_id\s*=\s*\S+")
_RANK, _LOG_PROBABILITY = "# rank = ", "# log_probability = "
_OPENING = re.compile(r"#\s*(?:newdoc|newpar|global\.)")

Heads = Int[Tensor, "batch words"]


class Chart(NamedTuple):
    """The arguments of a `VineCRF`."""

    arcs: Float[Tensor, "batch words slots"]
    root: Float[Tensor, "batch words"]
    lengths: list[int]
    single_root: bool
    dense: bool = False
    valence: Valence | None = None
    root_bigram: RootBigram | None = None

    @property
    def frame(self) -> VineFrame:
        k = self.arcs.shape[2] - 1 if self.dense else self.arcs.shape[2] // 2
        lengths = torch.tensor(self.lengths, device=self.arcs.device)
        return VineFrame(lengths, k, self.single_root, self.dense)

    def on_cpu(self) -> "Chart":
        return tree_map_only(Tensor, Tensor.cpu, self)

    def distribution(self) -> VineCRF:
        build = VineCRF.from_dense if self.dense else VineCRF
        return build(
            self.arcs,
            self.root,
            self.lengths,
            single_root=self.single_root,
            valence=self.valence,
            root_bigram=self.root_bigram,
        )


class Trees(Protocol):
    """What `answer` asks of a `VineCRF`, or of what stands in for one."""

    @property
    def mode(self) -> Heads: ...

    @property
    def log_partition(self) -> Float[Tensor, " batch"]: ...

    @property
    def marginals(self) -> tuple[Tensor, Tensor]: ...

    def topk(self, k: int) -> tuple[Float[Tensor, "k batch"], Int[Tensor, "k batch words"]]: ...


def answer(
    chart: Chart,
    sentences: list[Sentence],
    request: Request,
    complete: Callable[[Heads], list[Sentence]],
    search: Callable[[Chart], Heads] | None = None,
    trees: Callable[[Chart], Trees] = Chart.distribution,
) -> list[list[Sentence]]:
    """Each sentence's parses. `complete` gives copies with these heads, and their relations.

    `search` finds the best parses in place of the chart, and `trees` answers every question.
    """
    # Only the CPU has a kernel for the k best, and is quick on a batch of one long sentence.
    device, chart = chart.arcs.device, chart.on_cpu()
    held = held_to_given(chart, sentences) if request.keep_heads else chart
    vine = trees(held)
    if request.k_best is None:
        best = search(held) if search else vine.mode
        ranked, log_probabilities = best[None], [[0.0] * len(sentences)]
    else:
        scores, ranked = vine.topk(request.k_best)
        log_probabilities = (scores - vine.log_partition).clamp_max(0).tolist()
    answers: list[list[Sentence]] = [[] for _ in sentences]
    marginals = vine.marginals if request.probabilities else None
    for heads, logs in zip(ranked, log_probabilities, strict=True):
        if max(logs) == -math.inf:
            break
        if request.keep_heads:
            heads = _with_all_given(chart, heads, sentences)
        found = complete(heads.clamp_min(0).to(device))
        drop_stale_notes(found)
        if marginals:
            _note_probabilities(found, heads, *marginals, chart.frame)
        for own, given, parsed, log in zip(answers, sentences, found, logs, strict=True):
            if request.keep_heads:
                keep_relations(given, parsed, request)
            # Heads that were put back can make two parses the same.
            if log > -math.inf and not (request.keep_heads and _among(parsed, own)):
                own.append(parsed if request.k_best is None else _ranked(parsed, len(own) + 1, log))
    return answers


def check_size(sentence: Sentence, k: int, root_states: int = 0) -> None:
    words = len(sentence)
    if k > WIDEST_ARC or words * (2 * k + 1 + root_states) > MOST_SCORES:
        raise sentence.error(
            f"a sentence of {words} words needs a tighter bound on arc length; try --set k=10"
        )


def check_given_heads(sentence: Sentence, *, single_root: bool) -> None:
    heads = sentence.heads
    for at, head in enumerate(heads):
        if head is not None and not (type(head) is int and 0 <= head <= len(heads)):
            raise sentence.error(f"expected HEAD to be from 0 to {len(heads)}, found {head!r}", at)
    if cycle := find_cycle([head or 0 for head in heads]):
        raise sentence.error("the heads form a cycle", cycle[0] - 1)
    roots = [at for at, head in enumerate(heads) if head == 0]
    if single_root and len(roots) > 1:
        raise sentence.error("a second root is given, but this model's trees have one", roots[1])


def padded(rows: Sequence[Sequence[int | None]], like: Tensor) -> Heads:
    words = like.shape[1]
    table = [[-1 if h is None else h for h in row] + [-1] * (words - len(row)) for row in rows]
    return torch.tensor(table, device=like.device)


def held_to_given(chart: Chart, sentences: list[Sentence]) -> Chart:
    """Holds the chart to those of the given heads that it can have."""
    frame = chart.frame
    kept = [fitted(own.heads, frame.k, single_root=frame.single_root) for own in sentences]
    scores = VineScores(chart.arcs, chart.root[..., None])
    arcs = parses.constrained(scores, frame, padded(kept, chart.root), None).arcs
    attached = padded([own.heads for own in sentences], chart.root) > 0
    return chart._replace(arcs=arcs, root=chart.root.masked_fill(attached, -math.inf))


def _with_all_given(chart: Chart, found: Heads, sentences: list[Sentence]) -> Heads:
    """Puts back the given arcs that cross or are too long, and mends any cycle that they close."""
    rows = []
    for row, (own, sentence) in enumerate(zip(found.tolist(), sentences, strict=True)):
        given = sentence.heads
        heads = [mine if head is None else head for head, mine in zip(given, own, strict=False)]
        while own[0] >= 0 and (cycle := find_cycle(heads)):
            free = [word for word in cycle if given[word - 1] is None]
            word, head = _best_way_out(chart, row, free, rooted_words(heads))
            heads[word - 1] = head
        rows.append(heads)
    return padded(rows, found)


def _best_way_out(chart: Chart, row: int, words: list[int], heads: list[int]) -> tuple[int, int]:
    """The best arc to one of the words from one of the heads; if none is in reach, the shortest."""
    k, device = chart.frame.k, chart.arcs.device
    word, head = torch.tensor(words, device=device)[:, None], torch.tensor(heads, device=device)
    if chart.dense:
        scores = chart.arcs[row, head - 1, word - 1]
    else:
        scores = chart.arcs[row, word - 1, (k + head - word).clamp(0, 2 * k)]
    lengths = (head - word).abs()
    best = (
        scores.where(lengths <= k, -math.inf).argmax() if lengths.min() <= k else lengths.argmin()
    )
    return words[int(best) // len(heads)], heads[int(best) % len(heads)]


def keep_relations(given: Sentence, parsed: Sentence, request: Request) -> None:
    for wanted, word in zip(given.words, parsed.words, strict=True):
        if wanted.head is not None:
            word.deprel = word.deprel if wanted.deprel == "_" else wanted.deprel
            if request.probabilities:
                word.misc = _with_probability(word.misc, 1)


def drop_stale_notes(sentences: list[Sentence]) -> None:
    """What an earlier run wrote is not true of this one's trees."""
    for sentence in sentences:
        for word in [word for word in sentence.words if PROBABILITY in word.misc]:
            word.misc = "|".join(_other_attributes(word.misc)) or "_"
        lines = sentence.other_lines
        for at in range(1, len(lines)):
            if lines[at][1].startswith(_LOG_PROBABILITY) and lines[at - 1][1].startswith(_RANK):
                del lines[at - 1 : at + 1]
                break


def _note_probabilities(
    sentences: list[Sentence], heads: Heads, arcs: Tensor, root: Tensor, frame: VineFrame
) -> None:
    lengths = (heads - torch.arange(1, heads.shape[1] + 1, device=heads.device)).abs()
    found = (at_heads(arcs, heads, frame) * (lengths <= frame.k)).where(heads > 0, root)
    for sentence, row in zip(sentences, found.clamp(0, 1).tolist(), strict=True):
        for word, probability in zip(sentence.words, row, strict=False):
            word.misc = _with_probability(word.misc, probability)


def _with_probability(misc: str, probability: float) -> str:
    return "|".join([*_other_attributes(misc), f"{PROBABILITY}={probability:z.4f}"])


def _other_attributes(misc: str) -> list[str]:
    return [part for part in misc.split("|") if part.partition("=")[0] not in ("_", PROBABILITY)]


def _among(parsed: Sentence, others: list[Sentence]) -> bool:
    return any(parsed.heads == other.heads for other in others)


def _ranked(sentence: Sentence, rank: int, log_probability: float) -> Sentence:
    """A later parse opens no paragraph, and has an id of its own, as a valid file needs."""
    lines = sentence.other_lines
    if rank > 1:
        lines = [
            (at, _SENTENCE_ID.sub(rf"\g<0>-rank{rank}", line) if _SENTENCE_ID.match(line) else line)
            for at, line in lines
            if not _OPENING.match(line)
        ]
    comments = sum(at == 0 and line.startswith("#") for at, line in lines)
    notes = f"{_RANK}{rank}", f"{_LOG_PROBABILITY}{log_probability:z.4f}"
    lines[comments:comments] = [(0, note) for note in notes]
    sentence.other_lines = lines
    return sentence
