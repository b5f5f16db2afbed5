"""Eisner and Smith's (2005) uniform-cost agenda parser for split head automata, in numba.

The automata are weighted, and may be nondeterministic. A state has `moves` ways to read a word,
each with a score and a state that it leads to, and a score of -inf pads the list. Side 0 is left.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.vine.problem import VineFrame
from tensorvine.kernels.cpu.arrays import longest_first
from tensorvine.kernels.cpu.workspace import allocate
from tensorvine.search.vine.kernels import (
    AutomatonArrays,
    ItemSpace,
    VineAgendaTask,
    goal,
    plan_agenda,
    search_agendas,
)

# Fewer words than this are done before a second thread has woken.
_WORDS_PER_THREAD = 50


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


class AgendaParses(NamedTuple):
    """A sentence with no parse scores -inf, and its heads are all -1."""

    scores: Float[Tensor, " batch"]
    heads: Int[Tensor, "batch words"]
    items: Int[Tensor, " batch"]  # how many were built and put on the agenda


def best_first(
    heads: HeadAutomata, roots: RootAutomaton, lengths: Int[Tensor, " batch"], *, bounded: bool
) -> AgendaParses:
    """Return the best parses. No score may exceed 0, as the search stops at its first parse.

    If `bounded`, the number of items is linear in the words. If not, the automata must have a slot
    for every arc.
    """
    batch, words, _, k, states, _ = heads.scores.shape
    root_states = roots.start.shape[-1]
    if heads.start.shape != heads.stop.shape or heads.stop.shape != (batch, words, 2, states):
        raise ValueError(f"expected starts and stops of shape {[batch, words, 2, states]}")
    if roots.scores.shape[:3] != (batch, words, root_states) or not (
        roots.start.shape == roots.stop.shape == (batch, root_states)
    ):
        raise ValueError(f"expected a root automaton for {batch} sentences of {words} words")
    if lengths.shape != (batch,) or not ((lengths >= 1) & (lengths <= words)).all():
        raise ValueError(f"expected {batch} lengths from 1 to {words}")
    longest = int(lengths.numpy().max(initial=1))
    if not bounded and k < longest - 1:
        raise ValueError(f"expected slots for arcs of length {longest - 1}, got {k}")
    shape = ItemSpace(longest, min(k, longest - 1), states, root_states)
    if goal(shape) >= np.iinfo(np.int32).max:
        raise ValueError(f"expected fewer than 2 ** 31 items, got {goal(shape)}")

    sizes = np.ascontiguousarray(lengths.numpy(), dtype=np.int64)
    threads = min(torch.get_num_threads(), batch, int(sizes.sum()) // _WORDS_PER_THREAD)
    order = longest_first(sizes)
    found = np.empty(batch), np.full((batch, words), -1, np.int64), np.empty(batch, np.int64)
    agendas = allocate(plan_agenda(shape), threads)
    task = VineAgendaTask(_arrays(heads), _arrays(roots), bounded, sizes, order, agendas, *found)
    search_agendas(task, batch, agendas.threads)
    return AgendaParses._make(map(torch.from_numpy, found))


def _arrays(automata: HeadAutomata | RootAutomaton) -> AutomatonArrays:
    """Check automata, and convert them to one type and layout, so the kernel compiles once."""
    start, scores, targets, stop = automata
    start, scores, stop = (part.detach().float() for part in (start, scores, stop))
    if not all((part.numpy() <= 0).all() for part in (start, scores, stop)):
        raise ValueError("expected scores of at most 0, such as log probabilities")
    if targets.numel() and not 0 <= targets.min() <= targets.max() < stop.shape[-1]:
        raise ValueError(f"expected moves to states from 0 to {stop.shape[-1] - 1}")
    parts = start, scores, targets.int().expand_as(scores), stop
    return AutomatonArrays._make(np.ascontiguousarray(part.numpy()) for part in parts)
