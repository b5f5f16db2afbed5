"""Gives a phrase tree its dependencies: by head rules, or from a parallel CoNLL-U sentence."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tensorvine.errors import UserError
from tensorvine.treebank.files import read_text
from tensorvine.treebank.phrases import families, plain_label
from tensorvine.treebank.sentences import Sentence, Word, check_same_forms, escaped, normalised

ENGLISH = "english"
_ENGLISH_FILE = Path(__file__).with_name("head_rules.txt")
_PUNCTUATION = frozenset({",", ":", ".", "``", "''", "-LRB-", "-RRB-", "HYPH"})
_CONJUNCTIONS = frozenset({"CC", "CONJP"})
_NO_CONJUNCTS = _PUNCTUATION | _CONJUNCTIONS


@dataclass(slots=True)
class TreeWithHeads(Sentence):
    """A gold phrase tree with the dependency parse to convert into it. Their tags may differ."""

    dependencies: Sentence = field(kw_only=True)


def paired(tree: Sentence, dependencies: Sentence) -> TreeWithHeads:
    """Join a tree to its dependencies, or raise `UserError` if their words differ."""
    check_same_forms(tree, dependencies, "tree", lambda form: escaped(normalised(form)))
    phrases = tree.known_phrases()
    return TreeWithHeads(tree.words, [], tree.source, tree.line, phrases, dependencies=dependencies)


class HeadRules:
    """Rules that choose each phrase's head child, in the format that `head_rules.txt` describes."""

    def __init__(self, lines: Sequence[str], source: object = None) -> None:
        self.lines: list[str] = []  # without comments, to be saved with a model
        # Each step says whether it searches from the right, and for which labels; None for any.
        self._steps: dict[str, list[tuple[bool, frozenset[str] | None]]] = {"*": [(False, None)]}
        for number, line in enumerate(lines, start=1):
            if not line.strip() or line.startswith("#"):
                continue
            label, *words = line.split()
            if not words or words[0] not in ("left", "right"):
                raise UserError(f"expected left or right after {label[:20]!r}", source, number)
            if any(earlier.split()[0] == label for earlier in self.lines):
                raise UserError(f"{label[:20]!r} has a line already", source, number)
            self.lines.append(" ".join([label, *words]))
            self._steps[label], from_right = [], False
            for word in words:
                if word in ("left", "right"):
                    from_right = word == "right"
                else:
                    self._steps[label].append((from_right, frozenset(word.split("|"))))
            self._steps[label].append((from_right, None))

    @classmethod
    def read(cls, name: str = ENGLISH) -> "HeadRules":
        """Read the shipped English rules, or those of a file."""
        path = _ENGLISH_FILE if name == ENGLISH else Path(name)
        return cls(read_text(path).splitlines(), path)

    def head_child(self, label: str, children: Sequence[str]) -> int:
        head = self._searched(label, children)
        if head > 1 and children[head - 1] in _CONJUNCTIONS:
            earlier = (at for at in range(head - 2, -1, -1) if children[at] not in _NO_CONJUNCTS)
            return next(earlier, head)
        return head

    def _searched(self, label: str, children: Sequence[str]) -> int:
        for from_right, wanted in self._steps.get(label) or self._steps["*"]:
            for at in range(len(children))[:: -1 if from_right else 1]:
                if children[at] in wanted if wanted else children[at] not in _PUNCTUATION:
                    return at
        return 0

    def dependencies(self, tree: Sentence) -> Sentence:
        """Return the tree's words, tags and heads. Relations would give the labels away."""
        phrases, size = tree.known_phrases(), len(tree)
        names = [word.xpos for word in tree.words] + [plain_label(own.label) for own in phrases]
        head_words, heads = list(range(len(names))), [0] * size
        for _, node, children in families(phrases, size):
            if node >= 0:
                chosen = children[self.head_child(names[node], [names[own] for own in children])]
                head_words[node] = head_words[chosen]
                for child in children:
                    if child != chosen:
                        heads[head_words[child]] = head_words[node] + 1
        pairs = zip(tree.words, heads, strict=True)
        words = [Word(word.form, xpos=word.xpos, head=head) for word, head in pairs]
        # The empty list marks a sentence whose words have no lines of their own, for errors.
        return Sentence(words, [], tree.source, tree.line, [])
