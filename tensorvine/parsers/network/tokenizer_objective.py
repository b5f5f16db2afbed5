"""What the tokenizer is trained on: the treebank's text, laid out a little anew in each epoch."""

import unicodedata
from collections.abc import Iterable, Mapping
from itertools import chain, count, pairwise, starmap

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from tensorvine.metrics.shares import MatchCounts, precision_and_recall
from tensorvine.parsers.network.objective import Objective, Schedule
from tensorvine.tokenizer.characters import is_unspaced
from tensorvine.tokenizer.examples import TokenizerExamples
from tensorvine.tokenizer.network import (
    MULTIWORD,
    PLACES,
    SENTENCE_ENDS,
    Tokenizer,
    Window,
    padded,
    windows,
)
from tensorvine.tokenizer.segmenting import tokenize
from tensorvine.tokenizer.units import Flags
from tensorvine.tokenizer.variations import Variations, Written
from tensorvine.treebank import Sentence
from tensorvine.treebank.surface import raw_text, written_tokens
from tensorvine.treebank.text import from_string

# An epoch repeats a small treebank, and takes a sample of a large one.
_FEWEST_TOKENS, _MOST_REPEATS, _MOST_TOKENS = 20_000, 16, 400_000
# The chance that a paragraph starts with a sentence where the treebank starts one, and elsewhere.
_KEPT_BREAKS, _NEW_BREAKS = 0.7, 0.05
# The chance that a space beside punctuation goes; and the same where the treebank marks no spacing.
_LOST_SPACES, _GUESSED_SPACES = 0.02, 0.5
# Fine-tuning is short, and an older tokenizer never saw the variations, so it gets more of them.
_TUNING_BOOST = 2.5
_NOT_ASKED = -1


class TokenizerObjective(Objective):
    headline = "segmentation"
    scored_on = "raw text"

    def __init__(
        self,
        tokenizer: Tokenizer,
        examples: TokenizerExamples,
        epochs: int,
        *,
        tuning: bool = False,
    ) -> None:
        super().__init__()
        self.tokenizer, self._examples = tokenizer, examples
        fast = tokenizer.encoder.fast
        self.schedule = Schedule(
            epochs, 0.002 if tuning else 0.006, batch_size=1500, warmup=0.02, fast=fast
        )
        spaces, multiword = examples.flags()
        ends = np.isin(np.arange(len(spaces)) + 1, examples.sentence_ends).tolist()
        self._tokens = list(map(Written, examples.forms, spaces, multiword, ends))
        self._variations = Variations(self._tokens, tokenizer, examples.split_typos())
        self._boost = _TUNING_BOOST if tuning else 1.0
        self._loss_of_space = _chances_of_losing_spaces(examples, unmarked=all(spaces))
        self._features = self._answers = torch.empty(0)
        self._windows: list[Window] = []

    def draw_epoch(self) -> list[int]:
        examples = self._examples
        repeats = min(_MOST_REPEATS, -(-_FEWEST_TOKENS // len(examples.forms)))
        paragraphs = [paragraph for _ in range(repeats) for paragraph in self._draw_paragraphs()]
        tokens = list(chain.from_iterable(paragraphs))
        forms = [token.form for token in tokens]
        last = np.cumsum(list(map(len, paragraphs))) - 1
        spaces = np.array([token.space_after for token in tokens])
        spaces[last] = False
        written = [form + " " * space for form, space in zip(forms, spaces.tolist(), strict=True)]
        texts = ["".join(written[start:end]) for start, end in pairwise([0, *(last + 1)])]
        units = self.tokenizer.units(texts)

        spaces[last] = True
        ends = np.cumsum(np.array(list(map(len, forms))) + spaces) - spaces
        # A token that ends inside a unit is beyond the network.
        _, closing, reached = np.intersect1d(units.ends, ends, True, return_indices=True)
        closes = np.bincount(closing, minlength=len(units.ends))
        answers = np.full((len(closes), 3), _NOT_ASKED, np.int8)
        places, multiword, sentence_ends = answers.T
        places[:] = 2 * np.roll(closes, 1) + closes
        multiword[closing] = np.array([token.multiword for token in tokens])[reached]
        sentence_ends[closing] = np.array([token.ends_sentence for token in tokens])[reached]
        self._features, self._answers = self.tokenizer.features(units), torch.from_numpy(answers)
        self._windows = list(windows(units))
        return [window.size for window in self._windows]

    def _draw_paragraphs(self) -> list[list[Written]]:
        examples, tokens = self._examples, self._tokens.copy()
        for at in np.flatnonzero(_draw(self._loss_of_space)).tolist():
            tokens[at] = tokens[at]._replace(space_after=False)
        varied = self._variations.draw(int(torch.randint(1 << 62, ())), tokens, self._boost)
        breaks = _draw(np.where(examples.opens_paragraph[1:], _KEPT_BREAKS, _NEW_BREAKS))
        starts = np.array(examples.sentence_ends[:-1], int)[breaks].tolist()
        paragraphs = list(starmap(range, pairwise([0, *starts, len(tokens)])))
        share = _MOST_TOKENS / len(tokens)
        chosen = torch.randperm(len(paragraphs))[: 1 + int(share * len(paragraphs))]
        return [
            [token for at in paragraphs[index] for token in varied.get(at) or (tokens[at],)]
            for index in chosen.tolist()
        ]

    def forward(self, batch: list[int]) -> Float[Tensor, ""]:
        chosen = [self._windows[index] for index in batch]
        scores = self.tokenizer(self._features, chosen).float().flatten(0, 1)
        answers = padded(self._answers, chosen, _NOT_ASKED).to(scores).flatten(0, 1)
        places, flags = answers[:, 0].long(), answers[:, 1:]
        odds, asked = scores[:, [MULTIWORD, SENTENCE_ENDS]], (flags != _NOT_ASKED).to(scores)
        loss = cross_entropy(scores[:, PLACES], places, ignore_index=_NOT_ASKED, reduction="sum")
        loss = loss + binary_cross_entropy_with_logits(odds, flags * asked, asked, reduction="sum")
        return loss / sum(window.size for window in chosen)

    def validate(self, dev: list[Sentence]) -> Mapping[str, float]:
        """F1 of words and of sentences, and a mean in which words count most."""
        batches, ids = tokenize(from_string(raw_text(dev)), self.tokenizer), count(1)
        found = (sentence for batch in batches for sentence in batch.sentences(ids))
        words, sentences = segmentation_scores(dev, found)
        return {
            "words": words,
            "sentences": sentences,
            "segmentation": (9 * words + sentences) / 10,
        }


def segmentation_scores(gold: Iterable[Sentence], found: Iterable[Sentence]) -> list[float]:
    """Return the F1 of words and that of sentences."""
    return [
        precision_and_recall(MatchCounts(len(right & ours), len(right), len(ours)))["f1"]
        for right, ours in zip(_spans(gold), _spans(found), strict=True)
    ]


def _draw(chances: Float[np.ndarray, " items"]) -> Flags:
    return torch.rand(len(chances)).numpy() < chances


def _chances_of_losing_spaces(
    examples: TokenizerExamples, *, unmarked: bool
) -> Float[np.ndarray, " tokens"]:
    """People leave out spaces beside punctuation, and a treebank may not say where."""
    forms = examples.forms
    traits = {
        form: (unicodedata.category(form[0])[0] == "P", is_unspaced(form[0])) for form in set(forms)
    }
    punctuation, unspaced = np.array([traits[form] for form in forms]).T
    chances = (punctuation ^ np.roll(punctuation, -1)) * (
        _GUESSED_SPACES if unmarked else _LOST_SPACES
    )
    # Such text has no space between sentences, whatever the treebank says of their last tokens.
    suspect = unmarked | np.isin(np.arange(len(forms)) + 1, examples.sentence_ends)
    return np.where(suspect & unspaced, 0.9, chances)


def _spans(sentences: Iterable[Sentence]) -> tuple[set[object], set[object]]:
    """Identify the words and the sentences by their places in the text without its spaces."""
    words: set[object] = set()
    whole: set[object] = set()
    end = 0
    for sentence in sentences:
        first = end
        for token in written_tokens(sentence):
            start, end = end, end + len(unicodedata.normalize("NFC", "".join(token.form.split())))
            parts = enumerate(word.lower() for word in token.words or [""])
            words.update((start, end, *part) for part in parts)
        whole.add((first, end))
    return words, whole
