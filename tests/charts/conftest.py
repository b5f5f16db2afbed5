import pytest

from tensorvine.kernels.cpu import workspace


@pytest.fixture(scope="module")
def scratch_full_of_nan():
    """Every byte is 255, so floats are NaN and integers are out of range."""
    plain = workspace.scratch

    def poisoned(size):
        memory = plain(size)
        memory[:] = 0xFF
        return memory

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workspace, "scratch", poisoned)
        yield
