import random
from itertools import count

import pytest
import torch

from tensorvine.parsers.network.tokenizer_objective import TokenizerObjective
from tensorvine.tokenizer import Tokenizer, TokenizerExamples, tokenize
from tensorvine.tokenizer.exceptions import read_exceptions
from tensorvine.tokenizer.matching import Exceptions
from tensorvine.training.descent import Descent
from tensorvine.treebank import Sentence, Word
from tensorvine.treebank.text import from_string


def written(line):
    """A sentence from its text, with | between tokens that touch, and token=word+word."""
    sentence = Sentence([])
    for chunk in line.split():
        tokens = chunk.split("|")
        for at, token in enumerate(filter(None, tokens), start=1):
            misc, size = "SpaceAfter=No" if at < len(tokens) else "_", len(sentence)
            form, _, words = token.replace("~", " ").partition("=")
            if words:
                sentence.words += map(Word, words.split("+"))
                row = [f"{size + 1}-{len(sentence)}", form, *"_" * 7, misc]
                sentence.other_lines.append((size, "\t".join(row)))
            else:
                sentence.words.append(Word(form, misc=misc))
    return sentence


def segment(passages, tokenizer, choose=lambda runs: None):
    ids = count(1)
    for text in tokenize(passages, tokenizer):
        yield from text.sentences(ids, choose(text.runs()))


def objective_for(sentences, epochs):
    torch.manual_seed(0)
    examples = TokenizerExamples()
    for sentence in sentences:
        examples.add(sentence)
    return TokenizerObjective(Tokenizer(examples.rules(), fast=False), examples, epochs)


def trained(sentences, epochs):
    objective = objective_for(sentences, epochs)
    list(Descent(objective, 0).run([], lambda share: None))
    return objective.tokenizer


@pytest.fixture(scope="session")
def tokenizer():
    choice = random.Random(0).choice
    owners = [f"{name}'s={name}+'s" for name in ("Ann", "Bob", "Eve", "Max", "Kim", "Joe")]
    slots = (
        [*owners, "The", "Our", "Dr. Lee|,"],
        ["dog", "cat", "café", "bird"],
        ["ran", "sat", "went zum=zu+dem Zoo", "ate a|lot"],
    )
    lines = [" ".join(map(choice, slots)) + choice(["|.", "|!"]) for _ in range(40)]
    lines += ["我們|喜歡|貓|。|", "貓|喜歡|我們|。|"] * 4
    return trained(map(written, lines), epochs=5)


def fixed(place, sentence=-9.0, rules=()):
    """A tokenizer that gives every unit the same scores, and takes each token for a multiword."""
    tokenizer = Tokenizer(["ending\t's\t\t's", "whole\tzum\tzu\tdem", *rules], fast=False)
    with torch.no_grad():
        tokenizer.output.weight.zero_()
        tokenizer.shortcut.weight.zero_()
        tokenizer.output.bias.copy_(torch.tensor([*9 * torch.eye(4)[place], 9, sentence]))
    return tokenizer


def cut(text, tokenizer, exceptions=()):
    """Show a text's words with | between them, and its sentences with ‖."""
    texts = tokenize(from_string(text), tokenizer, Exceptions(read_exceptions(exceptions)))
    return " ‖ ".join("|".join(own.forms) for text in texts for own in text.sentences(count()))
