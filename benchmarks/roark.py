"""Roark, Hollingshead and Bodenstab's (2012) experiments, written to `docs/papers/roark.md`."""

import gc
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import nltk
import numpy as np
import torch

import tensorvine as tv
from benchmarks.models import load, read_arguments, trained
from benchmarks.nltk_grammar import nltk_grammar
from benchmarks.timing import machine, peak_memory, side_by_side, table, write_results
from tensorvine.charts.grammar import cpu, ops
from tensorvine.charts.grammar.problem import GrammarScores
from tensorvine.corpus.batches import windows
from tensorvine.encoders import hashed
from tensorvine.inference.model import Model
from tensorvine.inference.pipeline import parse_window
from tensorvine.metrics import BracketScores
from tensorvine.metrics.shares import shuffling_test
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import boundaries

ALONE = ("none", "ghp", "hp", "quad", "linear", "unary")
UNIONS = ("hp+quad", "hp+linear", "ghp+quad", "ghp+linear", "ghp+unary", "ghp+unary+quad")
PLAIN_CYK = {"search": "chart", "parents": "false", "precision": "auto"}
ENOUGH_SECONDS = 20
SIDES = ("left", "right")
FITTED_LENGTHS = range(10, 71)
Trees = list[Sentence]


class Result(NamedTuple):
    scores: dict[str, float]
    strata: list[Any]
    seconds: float
    counts: dict[str, int]


def parse_in_turns(models: Mapping[str, Model], dev: Trees, rounds: int) -> dict[str, Result]:
    """The models take turns on each window. A window's time is its median over the rounds.

    A slow model stops early, as noise matters little to it.
    """
    results = {name: (BracketScores(), [], [], {}) for name in models}
    for model in models.values():
        parse_window(model.parser, [min(dev, key=len)])
    for window in windows(dev):
        hidden = [tree.with_phrases("_" * len(tree), None) for tree in window]
        times = defaultdict(list)
        for turn in range(rounds):
            for name, model in models.items():
                if sum(times[name]) > ENOUGH_SECONDS:
                    continue
                hashed._hashes.cache_clear()  # or a run would profit from the one before
                before, start = model.counts, time.perf_counter()
                parsed = parse_window(model.parser, hidden)
                times[name].append(time.perf_counter() - start)
                scores, strata, seconds, counts = results[name]
                if turn == rounds - 1 or sum(times[name]) > ENOUGH_SECONDS:
                    strata += map(scores.add, window, parsed)
                    seconds.append(statistics.median(times[name]))
                    for kind, count in model.counts.items():
                        counts[kind] = counts.get(kind, 0) + count - before[kind]
    return {
        name: Result(scores.percentages(), strata, sum(seconds), counts)
        for name, (scores, strata, seconds, counts) in results.items()
    }


def results_table(results: Mapping[str, Result]) -> str:
    """The first is the baseline."""
    baseline = next(iter(results.values()))
    rows = [
        [
            name,
            *(f"{own.scores[key]:.1f}" for key in ("f1", "precision", "recall")),
            f"{own.scores['f1'] - baseline.scores['f1']:+.2f}",
            f"{shuffling_test(own.strata, baseline.strata):.4f}",
            f"{own.seconds:.2f}",
            f"{baseline.seconds / own.seconds:.1f}x",
            *own.counts.values(),
        ]
        for name, own in results.items()
    ]
    columns = ["F1", "precision", "recall", "F1 gain", "p", "seconds", "speed-up"]
    return table(["constraints", *columns, *baseline.counts], rows)


def described(model: Model) -> str:
    """Such as ghp(1) + unary(0)."""
    settings = vars(model.masker.policies)
    names = [name for name in model.config.constraints.split("+") if name != "none"]
    return " + ".join(f"{name}({settings[name]:g})" for name in names) or "none"


def compared(
    folder: Path, dev: Trees, names: tuple[str, ...], rounds: int, **overrides: str
) -> str:
    models = [load(folder, constraints=name, **overrides) for name in names]
    return results_table(parse_in_turns({described(model): model for model in models}, dev, rounds))


@torch.inference_mode()
def chart_work(folder: Path, dev: Trees) -> str:
    """What the kernel does, which no noise touches."""
    model, totals = load(folder), torch.zeros(2, 3, dtype=torch.int64)
    by_length = sorted((tree.forms for tree in dev), key=len)
    for start in range(0, len(dev), 128):
        words = by_length[start : start + 128]
        for total, mask in zip(totals, (None, model.masker(words)), strict=True):
            search = model.parser.search
            rules = (part.expand(len(words), -1) for part in search.pcfg[1:4])
            scores = GrammarScores(search.lexicon.scores(words), *rules)
            total += torch.stack(cpu.work(scores, search.frame(words, mask))).sum(1)
    names = ("cells visited", "midpoints visited", "weights stored")
    rows = [
        [name, f"{free:,}", f"{masked:,}", f"{free / masked:.1f}x"]
        for name, (free, masked) in zip(names, totals.T.tolist(), strict=True)
    ]
    return table(["", "none", described(model), "fewer by"], rows)


def taggers_table(folders: list[Path], train: Trees, dev: Trees) -> str:
    marks = [boundaries(tree) for tree in train]
    inner, every = (
        np.array([m for own in marks for m in own[cut]]) for cut in (slice(1, -1), slice(None))
    )
    shares = [*(100 * inner.mean(0)[:2]), 100 * every.mean(0)[2]]
    rows = [["% of training words in the class", *(f"{share:.1f}" for share in shares)]]
    accuracies = [load(folder).masker.tagger.accuracy(dev).values() for folder in folders]
    for order, accuracy in enumerate(accuracies):
        rows.append([f"accuracy, Markov order {order}", *(f"{value:.2f}" for value in accuracy)])
    # The paper leaves out a sentence's first and last word, for which B and E are known.
    asked = sum(max(0, len(tree) - 2) for tree in dev) / sum(map(len, dev))
    begin, end, unary = accuracies[0]
    every_word = [100 - (100 - begin) * asked, 100 - (100 - end) * asked, unary]
    rows.append(["order 0, counting the known words too", *(f"{x:.2f}" for x in every_word)])
    return table(["", "B", "E", "U"], rows)


def beside_nltk(folder: Path, dev: Trees) -> str:
    """One sentence a call, for both. NLTK's grammar is built outside its time."""
    model = load(folder, constraints="none")
    by_length = {len(tree): tree.forms for tree in reversed(dev)}
    rows = []
    for length in sorted(by_length.keys() & {4, 6, 8}):
        words, search = by_length[length], model.parser.search
        theirs = nltk.ViterbiParser(nltk_grammar(search, words), max_time=None)
        (tree,) = theirs.parse(words)
        assert math.isclose(math.log(tree.prob()), search.distribution([words], None).max.item())
        runs = {"ours": lambda w=words: list(model.parse(w))}
        runs["NLTK"] = lambda w=words, parser=theirs: list(parser.parse(w))
        ours, slow = side_by_side(runs, rounds=3).values()
        rows.append([length, f"{ours * 1e3:.2f}", f"{slow * 1e3:,.0f}", f"{slow / ours:,.0f}x"])
    return table(["words", "ours, ms", "NLTK, ms", "speed-up"], rows)


ONE_SENTENCE = """
import tensorvine as tv
(tree,) = tv.load({folder!r}, device="cpu", overrides={overrides!r}).parse({words!r})
"""


def memory_table(folder: Path, dev: Trees) -> str:
    words = [word for tree in sorted(dev, key=len, reverse=True) for word in tree.forms][:300]
    rows = []
    for name in ("none", load(folder).config.constraints):
        overrides = {"constraints": name}
        program = ONE_SENTENCE.format(folder=str(folder), overrides=overrides, words=words)
        rows.append([name, f"{peak_memory(program) / 1e9:.2f}"])
    return table(["constraints", f"process peak for a sentence of {len(words)} words, GB"], rows)


@torch.inference_mode()
def times_by_length(folder: Path, dev: Trees) -> dict[str, dict[int, float]]:
    """The search's milliseconds for a sentence, on one thread, from a few of each length."""
    groups = defaultdict(list)
    for tree in dev:
        groups[len(tree)].append(tree.forms)
    models = [load(folder, constraints=name) for name in ALONE]
    times, threads = defaultdict(dict), torch.get_num_threads()
    torch.set_num_threads(1)
    for length in sorted(groups.keys() & FITTED_LENGTHS):
        words, runs = groups[length][: 400 // length], {}
        for model in models:
            layer = model.parser.search.distribution(words, model.masker(words))
            given = layer._inputs.scores(), layer._frame
            runs[described(model)] = lambda given=given: ops.best(*given, "cpu")
        for name, seconds in side_by_side(runs, rounds=1, seconds=0.02).items():
            times[name][length] = 1e3 * seconds / len(words)
    torch.set_num_threads(threads)
    return times


def plot(times: dict[str, dict[int, float]], path: Path) -> str:
    """Gives the table of fitted exponents."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    exponents = []
    for name, own in times.items():
        lengths, milliseconds = np.array(list(own.items())).T
        exponent, scale = np.polyfit(np.log(lengths), np.log(milliseconds), 1)
        exponents.append(f"{exponent:.1f}")
        for panel in panels:
            (dots,) = panel.plot(
                lengths, milliseconds, ".", label=f"{name}: $N^{{{exponent:.1f}}}$"
            )
            panel.plot(lengths, np.exp(scale) * lengths**exponent, color=dots.get_color(), lw=1)
    for panel, scale in zip(panels, ("linear", "log"), strict=True):
        panel.set(xlabel="words", ylabel="ms for a sentence", xscale=scale, yscale=scale)
        panel.grid(alpha=0.3)
    panels[0].legend()
    figure.suptitle("Search time against sentence length, with least-squares fits")
    figure.savefig(path, dpi=100)
    return table(["constraints", *times], [["exponent", *exponents]])


def with_order(treebank: Path, runs: Path, order: int) -> Path:
    # Above order 0 they are only scored as taggers, and need no tuning.
    dev, out = None if order else treebank / "dev.ptb", runs / f"pcfg-order-{order}"
    return trained("pcfg", treebank / "train.ptb", dev, out, tagger_order=order, **PLAIN_CYK)


def main() -> None:
    arguments = read_arguments(__doc__, ["train.ptb", "dev.ptb"])
    treebank = arguments.treebanks
    train, dev = (list(tv.read_brackets(treebank / f"{name}.ptb")) for name in ("train", "dev"))
    folders = [with_order(treebank, arguments.runs, order) for order in range(3)]
    folder = folders[0]
    gc.freeze()  # or the collector walks the treebank during the timed runs
    default = load(folder)
    sections = [
        f"Measured on {machine()}. The dev set has {len(dev):,} sentences and "
        f"{sum(map(len, dev)):,} words.",
        "### The default masks against exhaustive CYK",
        compared(folder, dev, ("none", default.config.constraints), 3),
        chart_work(folder, dev),
        "### Taggers (the paper's tables 1 and 3)",
        taggers_table(folders, train, dev),
    ]
    for side in SIDES:
        sections.append(f"### Each policy, {side}-binarised (table 4)")
        sections.append(compared(folder, dev, ALONE + UNIONS, 1, binarisation=side))
    sections += [
        "### Time against length (figures 4 and 6)",
        "![Search time against sentence length](roark.png)",
        plot(times_by_length(folder, dev), arguments.docs / "roark.png"),
        "### Exhaustive CYK beside NLTK's `ViterbiParser`",
        beside_nltk(folder, dev),
        "### Memory",
        memory_table(folder, dev),
    ]
    write_results(arguments.docs / "roark.md", sections)


if __name__ == "__main__":
    main()
