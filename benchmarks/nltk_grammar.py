"""A `pcfg` model's grammar in NLTK's form, for its `ViterbiParser`."""

import math
from collections.abc import Sequence

from nltk import CFG, Nonterminal, ProbabilisticProduction

from tensorvine.parsers.pcfg.search import PcfgSearch


def nltk_grammar(search: PcfgSearch, words: Sequence[str]) -> CFG:
    """Only these words have rules, which spares NLTK the rest of the lexicon.

    Its `PCFG` class would therefore refuse the grammar, but its parser needs only the weights.
    """
    grammar, binary, unary, root, _ = search.pcfg
    symbols, start = [Nonterminal(str(n)) for n in range(grammar.symbols)], Nonterminal("TOP")
    rules = [
        (symbols[parent], [symbols[child] for child in children], score)
        for rows, scores in ((grammar.binary, binary), (grammar.unary, unary))
        for (parent, *children), score in zip(rows.tolist(), scores.tolist(), strict=True)
    ]
    rules += [(start, [symbols[top]], score) for top, score in enumerate(root.tolist())]
    for word in set(words):
        scores = search.lexicon.scores([[word]])[0, 0].tolist()
        rules += [(symbols[tag], [word], score) for tag, score in enumerate(scores)]
    productions = [
        ProbabilisticProduction(parent, children, prob=math.exp(score))
        for parent, children, score in rules
        if score > -math.inf
    ]
    return CFG(start, productions, calculate_leftcorners=False)
