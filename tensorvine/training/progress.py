"""The lines in which training says how it is going."""

import statistics
from collections.abc import Mapping

from tensorvine.parsers.network.objective import Objective


def listed(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {round(own, 3):,}" for name, own in figures.items())


def epoch_line(figures: Mapping[str, float], objective: Objective, times: list[float]) -> str:
    """Say how an epoch went. `times` has its seconds last, after those of the epochs before it."""
    scores, epochs = dict(figures), objective.schedule.epochs
    epoch, loss, best = scores.pop("epoch"), scores.pop("loss"), scores.pop("best_epoch", None)
    parts = [f"epoch {epoch}/{epochs}, loss {loss:.3f}"]
    if scores:
        parts.append(f"dev, on {objective.scored_on}: {listed(scores)}")
    pace = _duration(times[-1])
    if best:
        pace += f", keeping epoch {best}"
    elif epoch < epochs:
        pace += f", about {_duration((epochs - epoch) * statistics.median(times[-5:]))} left"
    return "; ".join([*parts, pace])


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{0 if seconds >= 10 else 1}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
