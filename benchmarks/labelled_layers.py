"""The layers beside the faster of torch-struct and SuPar, with labels and without, in one run.

This writes the first table of `docs/benchmarks.md`, and its summary in the README.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import supar.structs
import torch
import torch_struct
from torch import Tensor
from torch.nn.functional import pad

import tensorvine as tv
from benchmarks import span_layer, through_marginals, vine_layer
from benchmarks.timing import (
    backward,
    machine,
    milliseconds,
    page_with,
    side_by_side,
    table,
    write_results,
)
from tensorvine import compat

LABELLED = (32, 40, 50)  # batch, words and labels
GRAMMAR = (4, 25, 30, 60)  # batch, words, nonterminals and terminals
RANKED_GRAMMAR = (4, 10, 30, 60)
UNLABELLED = [(64, 25), (64, 40), (16, 128)]
BANDED = (64, 40, 8)  # batch, words and k
PEERS = ("torch-struct", "SuPar")
MARKER = "layers"
# Torch-struct's float32 gradient of the entropy is about 0.2% away from its own float64 one.
TOLERANCE = 5e-3
# These keep the whole run to about four minutes, although some calls take many seconds.
SECONDS_A_ROW, MOST_TURNS = 5, 11

Run = Callable[[], Any]


class Race(NamedTuple):
    """One row of the table. Its runs, "ours" and the peers', have each been called once."""

    work: str
    size: str
    runs: Mapping[str, Run]


class Result(NamedTuple):
    work: str
    size: str
    seconds: dict[str, float]
    turns: int

    @property
    def speed_up(self) -> float:
        theirs = min(self.seconds[peer] for peer in PEERS if peer in self.seconds)
        return theirs / self.seconds["ours"]


class Contender(NamedTuple):
    """A run, and an untimed function that puts its result in the form that all contenders share."""

    run: Run
    answer: Callable[[Any], Sequence[Tensor]]


def checked(work: str, size: str, contenders: Mapping[str, Contender]) -> Race:
    """Return the race, after checking that every peer gives our answer."""
    answers = {name: answer(run()) for name, (run, answer) in contenders.items()}
    for name, theirs in answers.items():
        for own, other in zip(answers["ours"], theirs, strict=True):
            if not (own - other).norm() <= TOLERANCE * other.norm():
                raise AssertionError(f"{name} gives another answer for: {work}")
    return Race(work, size, {name: contender.run for name, contender in contenders.items()})


def differentiated(
    total: Callable[..., Tensor],
    *scores: Tensor,
    layout: Callable[..., Sequence[Tensor]] = lambda *gradients: gradients,
) -> Contender:
    """Return a contender that computes `total` and its gradient, on its own copy of the scores."""
    leaves = [part.detach().clone().contiguous().requires_grad_() for part in scores]
    return Contender(
        backward(lambda: total(*leaves), *leaves),
        lambda result: [result.detach(), *layout(*(leaf.grad for leaf in leaves))],
    )


def ragged_lengths(batch: int, words: int) -> Tensor:
    """Return lengths that are spread evenly from `words` down to half of it."""
    return torch.linspace(words, words / 2, batch).round().long()


def labelled_dependencies(batch: int, words: int, label_count: int) -> Iterator[Race]:
    size, lengths = f"{batch}x{words}", ragged_lengths(batch, words)
    # Torch-struct and `compat` keep the roots' scores on the diagonal.
    scores = torch.randn(batch, words, words, label_count)
    root = scores.diagonal(dim1=1, dim2=2).mT
    gold = compat.DependencyCRF(torch.randn_like(scores), lengths, multiroot=False)
    parts = gold.argmax
    inside = torch.arange(words) < lengths[:, None]
    heads, labels = gold.from_event(parts)[0], parts.sum(1).argmax(-1)
    padded_heads, padded_labels = heads.where(inside, -1), labels.where(inside, -1)
    # SuPar takes [batch, dependent, head] with the root as word 0, and leaves labels to its caller.
    rooted = pad(torch.cat([root[:, :, None], scores.transpose(1, 2)], 2), (0, 0, 0, 0, 1, 0))
    gold_arcs = torch.arange(batch)[:, None], torch.arange(1, words + 1), heads, labels

    def on_diagonal(arcs: Tensor, root: Tensor) -> list[Tensor]:
        return [arcs.diagonal_scatter(root.mT, dim1=1, dim2=2)]

    def native(arcs: Tensor, root: Tensor) -> Tensor:
        vine = tv.VineCRF.from_dense(arcs, root, lengths, single_root=True)
        return vine.log_prob(padded_heads, padded_labels)

    def as_struct(kind: Any) -> Contender:
        return differentiated(lambda x: kind(x, lengths, multiroot=False).log_prob(parts), scores)

    def by_supar(rooted: Tensor) -> Tensor:
        layer = supar.structs.DependencyCRF(rooted.logsumexp(-1), lengths, multiroot=False)
        return (rooted[gold_arcs] * inside).sum(1) - layer.log_partition

    peers = {
        "torch-struct": as_struct(torch_struct.DependencyCRF),
        "SuPar": differentiated(
            by_supar,
            rooted,
            layout=lambda x: on_diagonal(x[:, 1:, 1:].transpose(1, 2), x[:, 1:, 0]),
        ),
    }
    work = f"{label_count} labels: `log_prob` + backward"
    ours = differentiated(native, scores, root, layout=on_diagonal)
    yield checked(f"`VineCRF`, {work}", size, {"ours": ours, **peers})
    ours = as_struct(compat.DependencyCRF)
    yield checked(f"`compat.DependencyCRF`, {work}", size, {"ours": ours, **peers})


def labelled_spans(batch: int, words: int, label_count: int) -> Iterator[Race]:
    size, lengths = f"{batch}x{words}", ragged_lengths(batch, words)
    scores = torch.randn(batch, words, words, label_count)
    parts = compat.TreeCRF(torch.randn_like(scores), lengths).argmax
    # SuPar numbers the gaps between words, and leaves labels to its caller.
    by_gaps = partial(pad, pad=(0, 0, 1, 0, 0, 1))
    gold_spans = by_gaps(parts).nonzero(as_tuple=True)

    def supar_loss(gaps: Tensor) -> Tensor:
        layer = supar.structs.ConstituencyCRF(gaps.logsumexp(-1), lengths)
        return (
            torch.zeros(batch).index_add(0, gold_spans[0], gaps[gold_spans]) - layer.log_partition
        )

    def supar_entropy(gaps: Tensor) -> Tensor:
        layer = supar.structs.ConstituencyCRF(gaps.logsumexp(-1), lengths)
        expected = (gaps.softmax(-1) * gaps).sum(-1)
        return layer.log_partition - (layer.marginals * expected).sum((1, 2))

    def by_supar(total: Callable[[Tensor], Tensor]) -> Contender:
        return differentiated(total, by_gaps(scores), layout=lambda gaps: [gaps[:, :-1, 1:]])

    def loss(kind: Any) -> Contender:
        return differentiated(lambda x: kind(x, lengths).log_prob(parts), scores)

    contenders = {
        "ours": loss(compat.TreeCRF),
        "torch-struct": loss(torch_struct.TreeCRF),
        "SuPar": by_supar(supar_loss),
    }
    yield checked(
        f"`compat.TreeCRF`, {label_count} labels: `log_prob` + backward", size, contenders
    )
    contenders = {
        "ours": differentiated(lambda x: tv.SpanCRF(x, lengths).entropy(), scores),
        "torch-struct": differentiated(lambda x: torch_struct.TreeCRF(x, lengths).entropy, scores),
        "SuPar": by_supar(supar_entropy),
    }
    yield checked(f"`SpanCRF`, {label_count} labels: entropy + backward", size, contenders)

    def tree_scores(trees: Tensor) -> list[Tensor]:
        """Score torch-struct's trees. Trees that nearly tie may come in either order."""
        return [(trees.detach() * scores).flatten(2).sum(2)]

    leaf = scores.clone().requires_grad_()
    contenders = {
        "ours": Contender(lambda: tv.SpanCRF(scores, lengths).topk(5), lambda best: [best.scores]),
        "torch-struct": Contender(lambda: torch_struct.TreeCRF(leaf, lengths).topk(5), tree_scores),
    }
    yield checked(f"`SpanCRF`, {label_count} labels: five best trees", size, contenders)


def grammar_scores(batch: int, words: int, nonterminals: int, terminals: int) -> list[Tensor]:
    symbols = nonterminals + terminals
    shapes = (words, terminals), (nonterminals, symbols, symbols), (nonterminals,)
    return [torch.randn(batch, *shape, requires_grad=True) for shape in shapes]


def dense_grammars() -> Iterator[Race]:
    kinds = {"ours": compat.SentCFG, "torch-struct": torch_struct.SentCFG}
    batch, words, nonterminals, terminals = GRAMMAR
    name = f"`compat.SentCFG`, {nonterminals} + {terminals} symbols"
    scores, weights = grammar_scores(*GRAMMAR), torch.randn(batch, words, words, nonterminals)
    works: dict[str, Callable[[Any], Tensor]] = {
        "log partition + backward": lambda layer: layer.partition,
        "marginals + backward": lambda layer: (layer.marginals[-1] * weights).sum((1, 2, 3)),
        "entropy + backward": lambda layer: layer.entropy,
    }

    def total(query: Callable[[Any], Tensor], kind: Any) -> Contender:
        return differentiated(lambda *parts: query(kind(parts)), *scores)

    for work, query in works.items():
        contenders = {who: total(query, kind) for who, kind in kinds.items()}
        yield checked(f"{name}: {work}", f"{batch}x{words}", contenders)

    shorter = grammar_scores(*RANKED_GRAMMAR)

    def two_best(kind: Any) -> Contender:
        return Contender(lambda: kind(shorter).topk(2), lambda parts: [x.detach() for x in parts])

    contenders = {who: two_best(kind) for who, kind in kinds.items()}
    yield checked(f"{name}: two best trees", "{}x{}".format(*RANKED_GRAMMAR), contenders)


def unlabelled() -> Iterator[Race]:
    """Yield the races of the other benchmarks, which check the answers themselves."""
    for batch, words in UNLABELLED:
        size = f"{batch}x{words}"
        sums, trees = vine_layer.contenders(batch, words, single_root=False)
        for run in trees.values():
            run()
        yield Race("`VineCRF`, no labels: log partition + backward", size, sums)
        if (batch, words) == BANDED[:2]:
            banded = vine_layer.banded(*BANDED, single_root=False)
            banded()
            work = f"`VineCRF`, k = {BANDED[2]}, against no bound: log partition + backward"
            yield Race(work, size, {**sums, "ours": banded})
        yield Race("`VineCRF`, no labels: best tree", size, trees)
        sums, _ = span_layer.contenders(batch, words, labels=None)
        yield Race("`SpanCRF`, no labels: log partition + backward", size, sums)
        work = through_marginals.ATTENTION
        for name, make in {
            "Vine": through_marginals.vines,
            "Span": through_marginals.spans,
        }.items():
            runs = through_marginals.checked(work, *make(batch, words))
            yield Race(f"`{name}CRF`, no labels: {work}", size, runs)


def timed(race: Race) -> Result:
    """Time one turn of each run, and then as many turns as fit, if that is at least three."""
    seconds = side_by_side(race.runs, rounds=1, warm_up=False)
    turns = min(MOST_TURNS, int(SECONDS_A_ROW / sum(seconds.values())))
    if turns < 3:
        return Result(race.work, race.size, seconds, 1)
    return Result(race.work, race.size, side_by_side(race.runs, turns, warm_up=False), turns)


def ratio(value: float) -> str:
    """Format a speed-up, in bold if we are the slower."""
    if value < 1:
        return f"**{value:.2f}x**"
    return f"{value:.{1 if value < 10 else 0}f}x"


def detailed(by_work: Mapping[str, list[Result]]) -> str:
    def row(result: Result) -> list[object]:
        ours = milliseconds(result.seconds, "ours", 2)
        theirs = (milliseconds(result.seconds, peer, 1) for peer in PEERS)
        return [result.work, result.size, ours, *theirs, result.turns, ratio(result.speed_up)]

    times = (f"{name}, ms" for name in ("ours", *PEERS))
    header = ["work", "batch x words", *times, "turns", "speed-up"]
    return table(header, map(row, chain.from_iterable(by_work.values())))


def summary(by_work: Mapping[str, list[Result]]) -> str:
    """Return a table with one row for each kind of work, and its range over the sizes."""
    rows = []
    for work, results in by_work.items():
        ratios = sorted(result.speed_up for result in results)
        extremes = dict.fromkeys([ratio(ratios[0]), ratio(ratios[-1])])
        rows.append([work, ", ".join(result.size for result in results), " to ".join(extremes)])
    return table(["work", "batch x words", "speed-up"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=page_with(MARKER), default="docs/benchmarks.md")
    parser.add_argument("--readme", type=page_with(MARKER), default="README.md")
    options = parser.parse_args()
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    races = chain(
        labelled_dependencies(*LABELLED), labelled_spans(*LABELLED), dense_grammars(), unlabelled()
    )
    by_work: dict[str, list[Result]] = {}
    for result in map(timed, races):
        print(f"{result.work}, {result.size}: {result.speed_up:.2f}x", flush=True)
        by_work.setdefault(result.work, []).append(result)
    hardware = f"Measured on {machine()}."
    write_results(options.page, [hardware, detailed(by_work)], MARKER)
    write_results(options.readme, [summary(by_work), hardware], MARKER)


if __name__ == "__main__":
    main()
