"""Eisner and Smith's (2005) uniform-cost agenda parser for split head automata, in numba."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.kernels.cpu.workspace import allocate
from tensorvine.search.vine.automata import HeadAutomata, RootAutomaton
from tensorvine.search.vine.items import ItemSpace, goal
from tensorvine.search.vine.kernels import (
    AutomatonArrays,
    VineAgendaTask,
    plan_agenda,
    search_agendas,
)

# Fewer words than this are done before a second thread has woken.
_WORDS_PER_THREAD = 50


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
    order = (-sizes).argsort()  # longest first, so that the threads finish together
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
