"""The input of the agenda search: weighted automata with any number of states.

They may be nondeterministic. A state has `moves` ways to read a word, each with a score and a
state that it leads to, and a score of -inf pads the list. Side 0 is left.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame


class HeadAutomata(NamedTuple):
    """Each word has one automaton a side, which reads its dependents from the nearest outwards."""

    start: Float[Tensor, "batch words 2 states"]
    # Slot n - 1 reads the word at a distance of n. Slots outside the sentence are ignored.
    scores: Float[Tensor, "batch words 2 k states moves"]
    targets: Int[Tensor, "#batch #words #2 #k #states #moves"]
    stop: Float[Tensor, "batch words 2 states"]


class RootAutomaton(NamedTuple):
    """The automaton that reads a sentence's roots from left to right."""

    start: Float[Tensor, "batch states"]
    scores: Float[Tensor, "batch words states moves"]
    targets: Int[Tensor, "#batch #words #states #moves"]
    stop: Float[Tensor, "batch states"]


def by_head(
    arcs: Float[Tensor, "batch words slots"], frame: VineFrame
) -> Float[Tensor, "b words 2 k"]:
    """Rearrange a chart's arc scores into the slots of `HeadAutomata`."""
    words = arcs.shape[1]
    head = torch.arange(words)[:, None, None]
    offset = torch.tensor([[-1], [1]]) * torch.arange(1, frame.k + 1)
    dependent = (head + offset).clamp(0, words - 1)
    return arcs[:, head, dependent] if frame.dense else arcs[:, dependent, frame.k - offset]


def valence_automata(
    scores: Float[Tensor, "batch words 2 k states"], stop: Float[Tensor, "batch words 2 states"]
) -> HeadAutomata:
    """Return automata whose state counts the dependents read, up to the last state."""
    state = torch.arange(stop.shape[-1])
    start = torch.zeros_like(stop).masked_fill(state > 0, -math.inf)
    return HeadAutomata(start, scores[..., None], (state + 1).clamp_max(state[-1])[:, None], stop)


def one_root(root: Float[Tensor, "batch words"]) -> RootAutomaton:
    """Return the automaton that accepts exactly one root."""
    start = torch.tensor([0, -math.inf]).expand(len(root), 2)
    scores = (root[..., None] + start[:, None])[..., None]
    return RootAutomaton(start, scores, torch.tensor(1), start.flip(1))


def bigram_roots(
    root: Float[Tensor, "batch words"],
    tags: Int[Tensor, "batch words"],
    transitions: Float[Tensor, "tags+1 tags+1"],
) -> RootAutomaton:
    """Return the automaton whose state is the latest root's tag, or last, the sentence's edge."""
    stop = transitions[:, -1].expand(len(root), -1)
    start = torch.full_like(stop, -math.inf)
    start[:, -1] = 0
    scores = root[..., None] + transitions.T[tags]
    return RootAutomaton(start, scores[..., None], tags[..., None, None], stop)
