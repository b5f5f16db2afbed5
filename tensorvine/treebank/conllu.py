"""Reads CoNLL-U in any of its dialects, and CoNLL-X, whose ten columns stand in the same places."""

import re
from collections.abc import Iterator

from tensorvine.errors import UserError
from tensorvine.treebank.blocks import Block, paragraphs
from tensorvine.treebank.dialects import COLUMNS
from tensorvine.treebank.files import StrPath, read_blocks
from tensorvine.treebank.sentences import Sentence, Word
from tensorvine.treebank.transforms import find_cycle
from tensorvine.treebank.unsupported import table_problem

_SPACES, _WIDE_SPACES = re.compile(r"[ \t]+"), re.compile(r"  +")
_NUMBERED = re.compile(r" *[0-9][0-9.-]*[ \t]")
_RANGE = re.compile(r"([0-9]{1,9})-([0-9]{1,9})")
_EMPTY_NODE = re.compile(r"([0-9]{1,9})\.[0-9]+")


def read_conllu(path: StrPath, *, encoding: str | None = None) -> Iterator[Sentence]:
    """Stream the sentences of a CoNLL-U file. A fault raises `UserError` with the file and line.

    Args:
        path: A file, which may be compressed; a folder of files; or "-" for standard input.
        encoding: The code page of files that are not Unicode, such as "cp1252".

    Example:
        >>> next(read_conllu("examples/sample/dev.conllu")).forms[:3]
        ['The', 'children', 'carried']
    """
    return map(Sentence.placed, map(parse_block, read_blocks(path, paragraphs, encoding)))


def parse_block(block: Block) -> Sentence:
    block.check()
    lines = block.dialect.plain_lines(block.lines, block.source, block.line)
    sentence = Sentence([], [], block.source, block.line)
    words = sentence.words
    token_end = token_line = 0
    empty_nodes: dict[int, int] = {}  # how many follow each word
    # A comment may end in a space of its own, but not where the rows have gained one too.
    padding = " \t" if lines[-1].rstrip("\t").endswith(" ") else "\t"
    for number, line in enumerate(lines, start=block.line):
        if line.startswith("#"):
            sentence.other_lines.append((len(words), line.rstrip(padding)))
            continue
        try:
            row = _split(line)
            if row[0] == str(len(words) + 1):
                _, form, lemma, upos, xpos, feats, head, deprel, deps, misc = row
                words.append(Word(form, lemma, upos, xpos, feats, _head(head), deprel, deps, misc))
                continue
            if end := _token_end(row[0], len(words), token_end):
                token_end, token_line = end, number
            else:
                nodes = empty_nodes[len(words)] = empty_nodes.get(len(words), 0) + 1
                _check_empty_node(row[0], f"{len(words)}.{nodes}")
        except UserError as error:
            raise UserError(table_problem(lines) or str(error), block.source, number) from None
        sentence.other_lines.append((len(words), "\t".join(row)))

    if not words:
        raise UserError("expected words before the next blank line", block.source, block.line)
    if token_end > len(words):
        problem = f"the multiword token ends at word {token_end}, past the last, {len(words)}"
        raise UserError(problem, block.source, token_line)
    _check_heads(sentence)
    return sentence


def _split(line: str) -> list[str]:
    row = line.split("\t")
    if len(row) != len(COLUMNS) or line[-1] == " ":
        row = _mended(line)
    if "" in row:
        raise UserError(f"{COLUMNS[row.index('')]} is empty; write _ for no value")
    return row


def _mended(line: str) -> list[str]:
    """Split a row that has gained tabs or spaces at its end, or has spaces for its tabs."""
    bare = line.rstrip(" \t")
    row = bare.split("\t")
    if len(row) == len(COLUMNS):
        return row
    if line.count("\t") == len(COLUMNS) - 1 and len(row) > 1:
        return line.split("\t")
    spaced = _SPACES.split(bare.lstrip(" "))
    if len(row) == 1:
        for columns in (spaced, _WIDE_SPACES.split(bare.lstrip(" "))):
            if len(columns) == len(COLUMNS):
                return columns
    problem = f"expected 10 columns separated by tabs, found {len(row)}"
    if len(row) > len(COLUMNS):
        problem += (
            "; CoNLL-U Plus names its columns in a first line, # global.columns = ID FORM ..."
        )
    elif len(row) < len(COLUMNS) <= len(spaced) and _NUMBERED.match(bare):
        problem += (
            "; if tabs have become spaces, put them back, as spaces here do not show where the "
            "columns end"
        )
    raise UserError(problem)


def _head(text: str) -> int | None:
    if text == "_":
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise UserError(f"expected HEAD to be a word's number, 0 or _, found {text[:20]!r}")
    return int(text)


def _token_end(identifier: str, words: int, latest_end: int) -> int:
    """Check an ID that is not a word's. Return a multiword token's end, or 0 for an empty node."""
    if span := _RANGE.fullmatch(identifier):
        if latest_end < words + 1 == int(span[1]) < int(span[2]):
            return int(span[2])
    elif (node := _EMPTY_NODE.fullmatch(identifier)) and int(node[1]) == words:
        return 0
    hint = "; is a blank line missing?" if identifier == "1" else ""
    if not words and identifier.isdigit():
        hint = "; is there a stray blank line above?"
    raise UserError(f"expected ID {words + 1}, found {identifier[:20]!r}{hint}")


def _check_empty_node(identifier: str, expected: str) -> None:
    if identifier != expected:
        raise UserError(f"expected the empty node's ID to be {expected}, found {identifier[:20]!r}")


def _check_heads(sentence: Sentence) -> None:
    heads = [word.head or 0 for word in sentence.words]
    if max(heads) > len(heads):
        word = next(word for word, head in enumerate(heads) if head > len(heads))
        problem = f"HEAD {heads[word]} is out of range: the sentence has {len(heads)} words"
        raise sentence.error(problem, word)
    if cycle := find_cycle(heads):
        path = " -> ".join(map(str, [*cycle[:8], *["..."] * (len(cycle) > 8), cycle[0]]))
        raise sentence.error(f"the heads form a cycle: {path}", cycle[0] - 1)
