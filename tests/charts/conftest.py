import pytest

from tensorvine.charts.span.cpu import planning as span_planning
from tensorvine.charts.vine.cpu import planning as vine_planning
from tensorvine.kernels.cpu import scratch


@pytest.fixture(scope="module")
def scratch_full_of_nan():
    def poisoned(size):
        memory = scratch.scratch(size)
        memory[:] = 0xFF
        return memory

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vine_planning, "scratch", poisoned)
        patch.setattr(span_planning, "scratch", poisoned)
        yield
