"""Entry points for kernels that call code in other folders."""

from pathlib import Path

from tensorvine.kernels.cpu.compiling import Function, _sources_digest, kernel


def hessian_kernel(function: Function) -> Function:
    """A `kernel` that is also compiled anew after an edit here, or in its chart's `cpu`."""
    chart = Path(function.__code__.co_filename).parent.parent
    for folder in (Path(__file__).parent, chart / "cpu"):
        function.__qualname__ += f"_{_sources_digest(folder)}"
    return kernel(function)
