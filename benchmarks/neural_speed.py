"""`tensorvine parse` as a whole process: beside UDPipe 1, from cold, and on one huge sentence."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from itertools import chain, cycle, islice
from pathlib import Path
from typing import NamedTuple

import tensorvine as tv
from benchmarks import udpipe
from benchmarks.timing import machine, peak_memory, table, write_results
from tensorvine.treebank.text import raw_text
from tensorvine.treebank.transforms import find_cycle

ROUNDS = 3


class Bench(NamedTuple):
    folder: Path
    model: list[str]  # the option that names it, if it is not the bundled one

    def arguments(self, given: Path, *options: str) -> list[str]:
        return ["parse", str(given), "--output", str(self.folder / "out"), *self.model, *options]

    def seconds(self, given: Path, *options: str) -> float:
        return seconds("-m", "tensorvine", *self.arguments(given, *options))

    def gigabytes(self, given: Path, *options: str) -> float:
        call = f"app({self.arguments(given, *options)!r}, standalone_mode=False)"
        return peak_memory(f"from tensorvine.cli import app\n{call}") / 1e9

    def written(self, name: str, pieces: Iterable[str]) -> Path:
        (self.folder / name).write_text("".join(pieces), encoding="utf-8")
        return self.folder / name

    def output(self) -> list[tv.Sentence]:
        return list(tv.read_conllu(self.folder / "out"))


def seconds(*arguments: object) -> float:
    """Time a new Python process with these arguments."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True)
    return time.perf_counter() - start


def english(treebanks: Path, words: int) -> Iterator[tv.Sentence]:
    """Yield EWT and GUM with only their forms and spacing, and start again if they run out."""
    files = sorted(treebanks.glob("en_*/*.conllu"))
    for sentence in cycle(chain.from_iterable(map(tv.read_conllu, files))):
        if words <= 0:
            return
        words -= len(sentence)
        yield sentence.with_words([tv.Word(word.form, misc=word.misc) for word in sentence.words])


def throughput(bench: Bench, sentences: list[tv.Sentence], peer: Path) -> str:
    """Our turns come before and after the peer's, so that a slow spell is likely to hit both."""
    words = sum(map(len, sentences))
    corpus = bench.written("corpus.conllu", map(tv.Sentence.to_conllu, sentences))
    text = bench.written("corpus.txt", [raw_text(sentences)])
    ours = [bench.seconds(corpus) for _ in range(ROUNDS)]
    theirs = seconds("-m", "benchmarks.udpipe", peer, corpus, bench.folder / "out")
    assert sum(len(sentence.known_heads()) for sentence in bench.output()) == words
    ours += [bench.seconds(corpus) for _ in range(ROUNDS - 1)]
    assert sum(len(sentence.known_heads()) for sentence in bench.output()) == words
    times = {
        "UDPipe 1, CoNLL-U": theirs,
        "Tensorvine, CoNLL-U": statistics.median(ours),
        "the same, `precision=float32`": bench.seconds(corpus, "--set=precision=float32"),
        "Tensorvine, raw text": statistics.median(bench.seconds(text) for _ in range(ROUNDS)),
    }
    rows = [
        (name, f"{t:.1f}", f"{words / t:,.0f}", f"{theirs / t:.1f}x") for name, t in times.items()
    ]
    fifth = bench.written("fifth.conllu", map(tv.Sentence.to_conllu, sentences[::5]))
    return (
        table([f"{words:,} words", "seconds", "words a second", "against UDPipe"], rows)
        + f"\n\nPeak memory is {bench.gigabytes(corpus):.2f} GB, and "
        f"{bench.gigabytes(fifth):.2f} GB on a fifth of the corpus."
    )


def cold_start(bench: Bench) -> str:
    text = bench.written("first.txt", ["Some text.\n"])
    turns = [(seconds("-c", "import torch"), bench.seconds(text)) for _ in range(3 * ROUNDS)]
    torch_time, ours = map(statistics.median, zip(*turns, strict=True))
    return (
        f"One sentence of raw text, from a cold process with compiled code cached, takes "
        f"{ours:.2f} s: {ours / torch_time:.2f}x the {torch_time:.2f} s of importing torch."
    )


def long_sentence(bench: Bench, sentences: list[tv.Sentence], words: int) -> str:
    rows, times = [], []
    for size in (words // 10, words):
        forms = islice((form for sentence in sentences for form in sentence.forms), size)
        line = bench.written("long.txt", [" ".join(forms)])
        times.append(statistics.median(bench.seconds(line, "--from=tokens") for _ in range(ROUNDS)))
        (tree,) = bench.output()
        assert (len(tree), tree.heads.count(0), find_cycle(tree.known_heads())) == (size, 1, [])
        parser, calls = tv.load(*bench.model[1:]), []
        for _ in range(1 + ROUNDS):
            start = time.perf_counter()
            list(parser.parse(tree.forms))
            calls.append(time.perf_counter() - start)
        times.append(statistics.median(calls[1:]))
        memory = bench.gigabytes(line, "--from=tokens")
        rows.append([f"{size:,} words", f"{times[-2]:.2f}", f"{times[-1]:.2f}", f"{memory:.2f}"])
    rows.append(["ratio", f"{times[2] / times[0]:.1f}x", f"{times[3] / times[1]:.1f}x", ""])
    return table(["one sentence", "whole process, s", "`parse` alone, s", "peak GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebanks", type=Path, help="the folder that holds en_ewt and en_gum")
    parser.add_argument("--model", help="in place of the bundled one")
    parser.add_argument("--words", type=int, default=500_000)
    parser.add_argument("--peer", type=Path, default=Path("runs/udpipe-ewt.model"))
    parser.add_argument("--page", type=Path, default=Path("docs/benchmarks.md"))
    given = parser.parse_args()
    if not given.peer.exists():
        udpipe.train(given.treebanks / "en_ewt" / "train.conllu", given.peer)
    sentences = list(english(given.treebanks, given.words))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), ["--model", given.model] if given.model else [])
        bench.seconds(bench.written("warm.txt", ["This compiles the kernels."]))
        sections = [
            f"Measured on: {machine()}.",
            throughput(bench, sentences, given.peer),
            cold_start(bench),
            long_sentence(bench, sentences, given.words // 5),
        ]
    write_results(given.page, sections)


if __name__ == "__main__":
    main()
