"""From any dependency model's arc scores to its trees, and from those to its output.

`decode` ranks each sentence's trees. The model then labels each rank's arcs, and `annotated`
gathers the results, with the probabilities and comments that the request asks for.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame, at_heads
from tensorvine.parsers.base import Request
from tensorvine.parsers.dependency.base import ArcScores, Heads
from tensorvine.parsers.dependency.given_heads import held_to_given, with_all_given
from tensorvine.treebank import Sentence

PROBABILITY = "HeadProb"
_SENTENCE_ID = re.compile(r"#\s*sent_id\s*=\s*\S+")
_RANK, _LOG_PROBABILITY = "# rank = ", "# log_probability = "
_OPENING = re.compile(r"#\s*(?:newdoc|newpar|global\.)")


class ChartSearch:
    """Finds a batch's trees in the chart. Other searches override what they do differently."""

    def __init__(self, scores: ArcScores) -> None:
        self.scores, self.vine = scores, scores.distribution()

    def best(self) -> Heads:
        return self.vine.mode

    def k_best(self, k: int) -> tuple[Float[Tensor, "k batch"], Int[Tensor, "k batch words"]]:
        """Return the log probabilities of the k best trees, and their heads."""
        scores, heads = self.vine.topk(k)
        return scores - self.vine.log_partition, heads

    def marginals(self) -> tuple[Tensor, Tensor]:
        return self.vine.marginals

    def relations(self, heads: Heads) -> dict[int, list[str]]:
        """Return the relations that the search itself chose for these trees, by sentence."""
        return {}


class Rank(NamedTuple):
    """Each sentence's best tree, or each one's second best, and so on."""

    heads: Heads  # on the scores' device
    log_probabilities: list[float]  # -inf for a sentence that has no more trees
    arc_probabilities: list[list[float]] | None
    relations: dict[int, list[str]]


def decode(
    scores: ArcScores,
    sentences: list[Sentence],
    request: Request,
    search: Callable[[ArcScores], ChartSearch] = ChartSearch,
) -> Iterator[Rank]:
    """Yield the trees that the request asks for, from the best down."""
    # Only the CPU has a kernel for the k best, and is quick on a batch of one long sentence.
    device, scores = scores.arcs.device, scores.on_cpu()
    trees = search(held_to_given(scores, sentences) if request.keep_heads else scores)
    if request.k_best is None:
        ranked, log_probabilities = trees.best()[None], [[0.0] * len(sentences)]
    else:
        found, ranked = trees.k_best(request.k_best)
        log_probabilities = found.clamp_max(0).tolist()
    marginals = trees.marginals() if request.probabilities else None
    for heads, logs in zip(ranked, log_probabilities, strict=True):
        if max(logs) == -math.inf:
            return
        if request.keep_heads:
            heads = with_all_given(scores, heads, sentences)
        chances = _arc_probabilities(heads, *marginals, scores.frame) if marginals else None
        yield Rank(heads.clamp_min(0).to(device), logs, chances, trees.relations(heads))


def _arc_probabilities(
    heads: Heads, arcs: Tensor, root: Tensor, frame: VineFrame
) -> list[list[float]]:
    lengths = (heads - torch.arange(1, heads.shape[1] + 1, device=heads.device)).abs()
    found = (at_heads(arcs, heads, frame) * (lengths <= frame.k)).where(heads > 0, root)
    return found.clamp(0, 1).tolist()


def annotated(
    given: list[Sentence], ranks: Iterable[tuple[Rank, list[Sentence]]], request: Request
) -> list[list[Sentence]]:
    """Gather each sentence's parses, from each rank's copies of the batch with its trees."""
    parses: list[list[Sentence]] = [[] for _ in given]
    for rank, batch in ranks:
        for row, relations in rank.relations.items():
            for word, relation in zip(batch[row].words, relations, strict=True):
                word.deprel = relation
        annotate(given, batch, request, rank.arc_probabilities or ())
        for earlier, parsed, log in zip(parses, batch, rank.log_probabilities, strict=True):
            # Heads that were put back can make two parses the same.
            repeated = request.keep_heads and any(parsed.heads == own.heads for own in earlier)
            if log > -math.inf and not repeated:
                earlier.append(parsed)
                if request.k_best is not None:
                    _note_rank(parsed, len(earlier), log)
    return parses


def annotate(
    given: list[Sentence],
    parsed: list[Sentence],
    request: Request,
    probabilities: Sequence[list[float]] = (),
) -> None:
    """Write the arcs' probabilities into the parses, and keep the relations of given heads."""
    for sentence in parsed:
        _drop_stale_notes(sentence)
    for sentence, row in zip(parsed, probabilities, strict=False):
        for word, probability in zip(sentence.words, row, strict=False):
            word.misc = _with_probability(word.misc, probability)
    for before, after in zip(given, parsed, strict=True) if request.keep_heads else ():
        for wanted, word in zip(before.words, after.words, strict=True):
            if wanted.head is not None:
                word.deprel = word.deprel if wanted.deprel == "_" else wanted.deprel
                if request.probabilities:
                    word.misc = _with_probability(word.misc, 1)


def _drop_stale_notes(sentence: Sentence) -> None:
    """Remove what an earlier run wrote, which is not true of this run's tree."""
    for word in [word for word in sentence.words if PROBABILITY in word.misc]:
        word.misc = "|".join(_other_attributes(word.misc)) or "_"
    lines = sentence.other_lines
    for at in range(1, len(lines)):
        if lines[at][1].startswith(_LOG_PROBABILITY) and lines[at - 1][1].startswith(_RANK):
            del lines[at - 1 : at + 1]
            break


def _with_probability(misc: str, probability: float) -> str:
    return "|".join([*_other_attributes(misc), f"{PROBABILITY}={probability:z.4f}"])


def _other_attributes(misc: str) -> list[str]:
    return [part for part in misc.split("|") if part.partition("=")[0] not in ("_", PROBABILITY)]


def _note_rank(sentence: Sentence, rank: int, log_probability: float) -> None:
    """To keep the file valid, a later parse gets an id of its own, and opens no paragraph."""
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
