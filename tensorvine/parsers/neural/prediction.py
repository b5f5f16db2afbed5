"""Tags and parses a batch with the network."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.parsers.base import Request
from tensorvine.parsers.dependency import decoding
from tensorvine.parsers.dependency.constraints import Constraints
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.contracting import Decoder
from tensorvine.parsers.neural.network import Network, Vocabularies
from tensorvine.treebank import Sentence, Word


class Predictor:
    def __init__(
        self,
        config: NeuralConfig,
        network: Network,
        names: Vocabularies,
        weights: Mapping[str, Tensor] | None = None,
    ) -> None:
        """Without the saved model's `weights`, as in training, there are no constraints."""
        self._config, self._network = config, network
        self.counts: Counter[str] = Counter()
        self._decoder = None
        if config.decoder == "contraction":
            self._decoder = Decoder(config, names.relations or ["_"], names.upos, self.counts)
        self._constraints = (
            Constraints(config, weights, network.device, self.counts) if weights else None
        )
        self._upos, self._xpos = (np.array(tags, object) for tags in (names.upos, names.xpos))
        self._relations = np.array(names.relations or ["_"], object)
        # A root takes only a relation that training saw on one, and so does any other word.
        masks = [_mask(self._relations, seen) for seen in (names.of_roots, names.of_arcs)]
        self._allowed = torch.tensor(masks, device=network.device)

    def answer(self, sentences: list[Sentence], request: Request) -> list[list[Sentence]]:
        network = self._network
        encoded = network([sentence.forms for sentence in sentences])
        upos_scores, xpos_scores = network.tag_scores(encoded)
        upos = _names(upos_scores, self._upos) or [[w.upos for w in s.words] for s in sentences]
        xpos = _names(xpos_scores, self._xpos) or [[w.xpos for w in s.words] for s in sentences]

        def relation_scores(heads: decoding.Heads) -> Float[Tensor, "batch words relations"]:
            heads = heads.to(network.device)
            return network.relation_scores(encoded, heads) + self._allowed[heads.clamp_max(1)]

        def complete(heads: decoding.Heads) -> list[Sentence]:
            relations = _names(relation_scores(heads), self._relations)
            return list(map(_parsed, sentences, upos, xpos, heads.tolist(), relations))

        def tags() -> list[list[str]]:
            # A network that knows no tags learned from a treebank that had none.
            known = upos if len(self._upos) else [["_"] * length for length in lengths]
            return [own[:length] for own, length in zip(known, lengths, strict=True)]

        arcs, roots = network.arc_scores(encoded)
        lengths = list(map(len, sentences))
        chart = decoding.Chart(arcs, roots[..., 0], lengths, self._config.single_root)
        if self._constraints and self._config.questions:
            chart = self._constraints.narrowed(chart, sentences, request, tags())
        if self._decoder:
            return self._decoder.answer(
                chart, sentences, request, complete, tags(), relation_scores
            )
        return decoding.answer(chart, sentences, request, complete)


def _mask(relations: Iterable[str], seen: Sequence[str]) -> list[float]:
    return [0.0 if relation in seen or not seen else -math.inf for relation in relations]


def _names(scores: Float[Tensor, "batch words names"], names: np.ndarray) -> list[list[str]]:
    """The best of each word; nothing if there are no names."""
    return names[scores.argmax(2).cpu().numpy()].tolist() if len(names) else []


def _parsed(
    given: Sentence, upos: list[str], xpos: list[str], heads: list[int], relations: list[str]
) -> Sentence:
    columns = zip(given.words, upos, xpos, heads, relations, strict=False)
    words = [
        Word(w.form, w.lemma, tag, fine_tag, w.feats, head, relation, w.deps, w.misc)
        for w, tag, fine_tag, head, relation in columns
    ]
    return given.with_words(words)
