"""Grows a trained network to a new treebank's words, tags, relations and features."""

from collections.abc import Mapping

import torch

from tensorvine.parsers.base import State
from tensorvine.parsers.network.encoder import grown_encoder, saved_encoder
from tensorvine.parsers.network.weights import restored
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.network import DependencyNetwork, NeuralVocabularies


@torch.no_grad()
def grown_network(
    config: NeuralConfig, earlier: State, names: NeuralVocabularies, form_counts: Mapping[str, int]
) -> DependencyNetwork:
    """Build a network that scores as the earlier one did. `names` must begin with its names."""
    before = NeuralVocabularies.of(earlier)

    def build() -> DependencyNetwork:
        return DependencyNetwork(config, saved_encoder(config, earlier), before)

    cpu = torch.device("cpu")
    old = restored("network", earlier.weights, build, cpu, sized_by_config=not config.pretrained)
    network = DependencyNetwork(config, grown_encoder(config, old.encoder, form_counts), names)
    old_weights, upos, xpos = old.state_dict(), len(before.upos), len(before.xpos)
    for name, part in network.state_dict().items():
        if name.startswith("encoder.") or (own := old_weights.get(name)) is None:
            continue
        if name.startswith("tags."):  # the rows of XPOS follow those of UPOS
            part[:upos] = own[:upos]
            part[len(names.upos) :][:xpos] = own[upos:][:xpos]
        else:
            part[: len(own)] = own
    return network
