"""Print the subject, verb and object lemmas in a file of records, with their offsets, as CSV.

The file is JSON Lines or CSV, with the fields `id` and `text`. A model that predicts no lemmas
gives the words as they are written in their place, and a note on standard error says so.
"""

import argparse
import csv
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import tensorvine as tv

ROLES = ("subject", "verb", "object")


def dependents(sentence: tv.Sentence, word: tv.Word, *relations: str) -> list[tv.Word]:
    """Return a word's children of these relations, and the words that are conjoined with them."""
    found = []
    for child in sentence.children(word):
        if child.deprel in relations:
            found += [child, *dependents(sentence, child, "conj")]
    return found


def triples(sentence: tv.Sentence) -> Iterator[tuple[tv.Word, ...]]:
    for verb in sentence:
        # A passive is turned round: its agent is the subject, and its subject the object.
        subjects = dependents(sentence, verb, "nsubj", "obl:agent")
        objects = dependents(sentence, verb, "obj", "nsubj:pass")
        # In "she came and saw it", UD gives the subject to the first verb alone.
        shares_subject = verb.deprel == "conj" and not dependents(sentence, verb, "nsubj:pass")
        if not subjects and shares_subject and (first := sentence.parent(verb)):
            subjects = dependents(sentence, first, "nsubj", "nsubj:pass")
        yield from product(subjects, [verb], objects)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    sample = Path(__file__).with_name("records.jsonl")
    options.add_argument("records", nargs="?", type=Path, default=sample)
    options.add_argument("--model", help="a model's folder; the default is the bundled model")
    arguments = options.parse_args()

    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["id", *[role + part for role in ROLES for part in ("", "_start", "_end")]])
    lacks_lemmas = False
    for document in tv.load(arguments.model).pipe(tv.read_records(arguments.records)):
        for sentence in document.sentences:
            for triple in triples(sentence):
                row = [document.id]
                for word in triple:
                    lacks_lemmas |= word.lemma == "_"
                    row += [word.form if word.lemma == "_" else word.lemma, word.start, word.end]
                table.writerow(row)
    if lacks_lemmas:
        print("note: the model gave no lemmas, so words are as they are written", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except tv.UserError as error:
        sys.exit(f"error: {error}")
