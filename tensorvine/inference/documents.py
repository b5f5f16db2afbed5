"""Parses a stream of documents in batches that run across them, and gives each its sentences."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, takewhile

from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.inference import pipeline
from tensorvine.parsers.base import Parser, Request
from tensorvine.process import collector_paused
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format
from tensorvine.treebank.records import Record
from tensorvine.treebank.sections import CHARACTERS_A_WORD

# A group of English text is then one batch of the tokenizer's, and one window of the parser's.
GROUP_CHARACTERS = 120_000
# A record has a size even if it is empty, so that no run of them is held without bound.
_CHARACTERS_A_RECORD = 10

Parsed = tuple[Record, list[Sentence]]


def parse_records(
    parser: Parser,
    segment: pipeline.Segment,
    records: Iterable[Record],
    request: Request,
    reporter: Reporter,
    ids: Iterator[int],
    most_records: int | None = None,
) -> Iterator[Parsed]:
    """Yield each record with its parses. All that come before a faulty one are yielded first."""
    check = partial(parser.check, request=request)
    for group in _groups(records, GROUP_CHARACTERS // (request.k_best or 1), most_records):
        with collector_paused():
            found, kept, fault = _sentences(group, segment, request, ids), [], None
            try:
                for sentence in reporter.keep(found, check):
                    kept.append(sentence)
            except UserError as error:
                fault = error
            parses = defaultdict(list)
            for sentence in pipeline.parse(parser, kept, request):
                parses[sentence.source].append(sentence)
        spoilt = found[len(kept)].source if fault else None
        for source in takewhile(lambda source: source != spoilt, group):  # noqa: B023
            yield group[source], parses.pop(source, [])
        if fault:
            raise fault


def _sentences(
    group: dict[str, Record], segment: pipeline.Segment, request: Request, ids: Iterator[int]
) -> list[Sentence]:
    passages = [passage for record in group.values() for passage in record.passages()]
    given = chain.from_iterable(record.sentences or () for record in group.values())
    return [*given, *(segment(passages, ids, request) if passages else ())]


def _groups(
    records: Iterable[Record], characters: int, most_records: int | None
) -> Iterator[dict[str, Record]]:
    """Gather records by their sources, which are all different within a group."""
    group: dict[str, Record] = {}
    size = 0
    try:
        for record in records:
            if record.source in group:  # a file was named twice
                yield group
                group, size = {}, 0
            group[record.source] = record
            size += _CHARACTERS_A_RECORD + len(record.text or "")
            size += CHARACTERS_A_WORD[Format.TEXT] * sum(map(len, record.sentences or ()))
            if size >= characters or len(group) == most_records:
                yield group
                group, size = {}, 0
    except Exception:
        yield group
        raise
    yield group
