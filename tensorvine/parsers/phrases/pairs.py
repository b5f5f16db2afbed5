"""Reads gold phrase trees for a converter, each with the dependencies that it is to be given."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from tensorvine.corpus.inputs import input_files
from tensorvine.corpus.reader import Reader, side_by_side
from tensorvine.errors import UserError
from tensorvine.treebank import Sentence, brackets, conllu
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import Format
from tensorvine.treebank.heads import HeadRules, TreeWithHeads, paired

# After so many pairs in a row whose words differ, the fault is not in single sentences.
_MOST_IN_A_ROW = 10


def read_pairs(
    trees: StrPath,
    heads: StrPath | HeadRules,
    task: str,
    check: Callable[[Sentence], object],
    reader: Reader,
    left_out: Counter[str] | None = None,
) -> Iterator[Sentence]:
    """Stream gold trees as pairs. `heads` is a parallel CoNLL-U file, or head rules.

    A pair whose words differ is invalid, unless there is `left_out` to count it in.
    """
    pairs: Iterator[TreeWithHeads]
    if isinstance(heads, HeadRules):
        reader.reporter.say(
            f"the dependencies are derived from the gold trees of {trees}, by head rules"
        )
        gold = reader.trees([trees], task, Format.BRACKETS, Sentence.known_phrases)
        pairs = (paired(tree, heads.dependencies(tree)) for tree in gold)
    else:
        pairs = _parallel(trees, heads, task, reader, left_out)
    return reader.reporter.valid(pairs, check)


def _parallel(
    trees: StrPath, heads: StrPath, task: str, reader: Reader, left_out: Counter[str] | None
) -> Iterator[TreeWithHeads]:
    """A sentence that is invalid in one file is skipped in both."""
    input_files([trees, heads])
    reader.reporter.say(f"the dependencies for {trees} are read from {heads}")
    gold = reader.blocks(trees, [Format.BRACKETS], task)[1]
    in_a_row = 0
    for blocks in side_by_side([trees, heads], [gold, reader.blocks(heads, [Format.CONLLU])[1]]):
        pair = None
        with reader.reporter.skipping():
            tree, parse = brackets.parse_block(blocks[0]), conllu.parse_block(blocks[1])
            try:
                pair, in_a_row = paired(tree, parse), 0
            except UserError as error:
                if left_out is None:
                    raise
                if (in_a_row := in_a_row + 1) >= _MOST_IN_A_ROW:
                    raise UserError(f"{error}; the two files are out of step") from None
                left_out["left_out"] += 1
                reader.reporter.say(f"left out: {error}")
        if pair is not None:
            yield pair


def heads_beside(trees: StrPath, advice: str) -> Path:
    """Find the `.conllu` file beside a file of trees."""
    beside = Path(trees).parent / f"{Path(trees).stem}.conllu"
    if not beside.is_file():
        raise UserError(f"these trees need heads too, and there is no {beside}; {advice}", trees)
    return beside


def given_with(gold: Sentence, rules: HeadRules) -> Sentence:
    """Return the dependencies that go with a gold tree."""
    return gold.dependencies if isinstance(gold, TreeWithHeads) else rules.dependencies(gold)
