"""The entry point, which shares out the sentences among the threads."""

from typing import Any

import numpy as np

from tensorvine.charts.vine.ranking.chart import Chart, Floats, Integers, fill
from tensorvine.charts.vine.ranking.search import Search, read_parses
from tensorvine.kernels.cpu.compiling import kernel
from tensorvine.kernels.cpu.threads import Team, next_job, next_member, on_team


def _rank_jobs(team: Team, task: tuple[Any, Any, Floats, Integers]) -> None:
    (arcs, roots, lengths, order, single_root), memory, totals, heads = task
    spans, spines, losses, detours, forced, stacks, terms = memory
    own = next_member(team)
    while own < len(spans):
        job = next_job(team)
        if job >= len(order):
            break
        chart = Chart(spans[own], spines[own, 0], spines[own, 1], single_root)
        search = Search(losses[own], detours[own], forced[own], stacks[own], terms[own])
        sentence = order[job]
        root = roots[sentence][: lengths[sentence]]
        best = fill(chart, arcs[sentence], root)
        if np.isfinite(best):
            read_parses(chart, root, search, heads, sentence)
        for rank in range(len(totals)):
            totals[rank, sentence] = best - search.losses[rank] if np.isfinite(best) else best


_rank_on_team = on_team(_rank_jobs)


@kernel
def rank_parses(team: Team, batch: Any, memory: Any, totals: Floats, heads: Integers) -> None:
    """Totals are [count, batch]. Heads are [count, batch, words], and come filled with -1."""
    _rank_on_team(team, (batch, memory, totals, heads))
