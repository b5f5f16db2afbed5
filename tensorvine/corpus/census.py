"""Notices a treebank that is well formed, but that a parser can learn little from."""

from dataclasses import dataclass

from tensorvine.treebank import Sentence

# A treebank may lack the text of only some of its sources, as UD_English-GUM does.
_MOST_BLANK_FORMS = 0.9


@dataclass
class TreebankCensus:
    """Counts what a treebank's sentences lack, as they stream past.

    Example:
        >>> from tensorvine.treebank import Word
        >>> census = TreebankCensus()
        >>> census.add(Sentence([Word("Go", head=0)]))
        >>> census.warnings()
        []
    """

    words: int = 0
    blank_forms: int = 0
    has_trees: bool = False

    def add(self, sentence: Sentence) -> None:
        self.words += len(sentence)
        self.blank_forms += sentence.forms.count("_")
        self.has_trees = (
            self.has_trees
            or sentence.phrases is not None
            or any(word.head is not None for word in sentence.words)
        )

    def warnings(self) -> list[str]:
        """Return a message for each lack. The caller says which files they are about."""
        found = []
        if self.words and self.blank_forms >= _MOST_BLANK_FORMS * self.words:
            found.append(
                f"{self.blank_forms:,} of {self.words:,} words have the form _, so a model cannot "
                "learn the words; some treebanks ship without their text, and their README says "
                "how to add it"
            )
        if self.words and not self.has_trees:
            found.append("no word has a known head (HEAD is _), so there are no trees to learn")
        return found
