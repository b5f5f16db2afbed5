"""`pipe` on many short documents, beside the same text joined, and its memory as they grow."""

import argparse
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import cycle, islice
from pathlib import Path

import tensorvine as tv
from benchmarks.timing import machine, peak_memory, table, write_results

ROUNDS = 3
_STREAM = """
import itertools, tensorvine as tv
texts = [sentence.text for sentence in tv.read_conllu({treebank!r})]
for _ in tv.load().pipe(itertools.islice(itertools.cycle({texts}), {count})):
    pass
"""


def cpu_seconds(parses: Callable[[], Iterable[object]]) -> float:
    start = time.process_time()
    deque(parses(), maxlen=0)
    return time.process_time() - start


def speed(treebank: Path, count: int) -> str:
    parser = tv.load()
    texts = list(islice(cycle([sentence.text for sentence in tv.read_conllu(treebank)]), count))
    joined = "\n\n".join(texts)
    runs = {
        "`parse`, on the texts joined by blank lines": lambda: parser.parse(joined),
        "`pipe`": lambda: parser.pipe(texts),
    }
    deque(parser.pipe(texts[:1000]), maxlen=0)  # This compiles the kernels.
    rounds = [list(map(cpu_seconds, runs.values())) for _ in range(ROUNDS)]
    best = list(map(min, zip(*rounds, strict=True)))
    rows = [
        [name, f"{own:.1f}", f"{own / best[0]:.2f}x"] for name, own in zip(runs, best, strict=True)
    ]
    return table([f"{count:,} documents of one sentence", "CPU s", "ratio"], rows)


def memory(treebank: Path, count: int) -> str:
    rows = []
    for kind, texts, size in [
        ("short", "texts", count),
        ("short", "texts", 5 * count),
        ("empty", "['']", 50 * count),
    ]:
        peak = peak_memory(_STREAM.format(treebank=str(treebank), texts=texts, count=size))
        rows.append([f"{size:,} {kind} documents", f"{peak / 1e9:.2f}"])
    return table(["`pipe` on a generator of", "peak GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebank", type=Path, help="a CoNLL-U file, whose sentences are the texts")
    parser.add_argument("--documents", type=int, default=20_000)
    parser.add_argument("--page", type=Path, default=Path("docs/benchmarks.md"))
    given = parser.parse_args()
    tables = [measure(given.treebank, given.documents) for measure in (speed, memory)]
    write_results(given.page, [f"Measured on: {machine()}.", *tables], "documents")


if __name__ == "__main__":
    main()
