"""`tensorvine parse --ray local` beside plain `parse`, and from that, a billion-word job."""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import tensorvine as tv
from benchmarks.neural_speed import Bench, english, seconds
from benchmarks.timing import machine, table, write_results
from tensorvine.cluster import plans
from tensorvine.corpus.inputs import Formats
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import Reporter
from tensorvine.treebank.text import raw_text

BILLION = 10**9
CLUSTERS = (8, 64, 512)


class Sharded(NamedTuple):
    whole: float  # seconds
    output: bytes


def on_ray(bench: Bench, text: Path, workers: int) -> Sharded:
    out = bench.folder / f"{text.stem}-shards"
    options = ["--ray=local", f"--workers={workers}", "--device=cpu", "--output", str(out)]
    whole = seconds("-m", "tensorvine", *bench.arguments(text, *options))
    return Sharded(whole, b"".join(map(Path.read_bytes, sorted(out.glob("part-*")))))


def planning(bench: Bench, text: Path) -> tuple[float, int]:
    """The seconds of the driver's pass over the input, and the number of shards."""
    formats = Formats(tv.load(*bench.model[1:], device="cpu").reads)
    start = time.perf_counter()
    shards = plans.plan([str(text)], formats, Reader(Reporter()))
    return time.perf_counter() - start, len(shards)


def duration(time: float) -> str:
    return f"{time / 3600:.1f} hours" if time >= 5400 else f"{time / 60:.0f} minutes"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebanks", type=Path, help="the folder that holds en_ewt and en_gum")
    parser.add_argument("--model", help="in place of the bundled one")
    parser.add_argument("--words", type=int, default=800_000)
    parser.add_argument("--workers", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--page", type=Path, default=Path("docs/benchmarks.md"))
    given = parser.parse_args()
    sentences, cores = list(english(given.treebanks, given.words)), given.workers
    words = sum(map(len, sentences))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), ["--model", given.model] if given.model else [])
        text = bench.written("corpus.txt", [raw_text(sentences)])
        tiny = bench.written("tiny.txt", [raw_text(sentences[:20])])
        bench.seconds(tiny, "--device=cpu")  # compiles the kernels
        os.environ["OMP_NUM_THREADS"] = "1"  # as in a worker
        plain_start, plain = (bench.seconds(own, "--device=cpu") for own in (tiny, text))
        ray_start, sharded = on_ray(bench, tiny, cores).whole, on_ray(bench, text, cores)
        assert sharded.output == (bench.folder / "out").read_bytes(), "the outputs differ"
        (planned, shards), read = planning(bench, text), text.stat().st_size
        fifth = bench.written("fifth.txt", [raw_text(sentences[: len(sentences) // 5])])
        memory = bench.gigabytes(fifth, "--device=cpu")
    if plain <= plain_start or sharded.whole <= ray_start:
        raise SystemExit("the outputs are equal, but the run is too short to time; raise --words")

    def row(name: str, cores: int, whole: float, start: float) -> list[object]:
        rates = (f"{words / cores / own:,.0f}" for own in (whole, whole - start))
        return [name, cores, f"{whole:.1f}", f"{start:.1f}", *rates]

    rows = [
        row("plain `parse`", 1, plain, plain_start),
        row("`--ray local`", cores, sharded.whole, ray_start),
    ]
    header = [f"{words:,} words of raw text", "cores", "seconds", "of which start-up"]
    scale, written = BILLION / words, len(sharded.output)
    work, serial = (sharded.whole - ray_start) * cores * scale, ray_start + planned * scale
    sizes = [(n, duration(serial + work / n), f"{n * memory:.0f} GB") for n in CLUSTERS]
    write_results(
        given.page,
        [
            f"Measured on: {machine()}.",
            table([*header, "words a second for each core", "without start-up"], rows),
            f"The {shards} shards join to the plain output. Start-up is a run on 20 sentences.",
            f"So a billion words take {work / 3600:.1f} core-hours. They are "
            f"{read * scale / 1e9:.1f} GB of text, and become {written * scale / 1e9:.0f}"
            f" GB of CoNLL-U. The driver's pass over them takes {planned * scale:.0f} s. The times "
            "below are projected: they assume cores like these, and a disk that keeps up. Memory "
            f"is at plain `parse`'s peak of {memory:.2f} GB for each worker, without Ray's own.",
            table(["cores", "a billion words", "memory"], sizes),
        ],
        "cluster",
    )


if __name__ == "__main__":
    main()
