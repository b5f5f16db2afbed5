"""How a user's mistake is told."""

import sys


def report(problem: str) -> None:
    print(f"tensorvine: {' '.join(problem.splitlines())}", file=sys.stderr, flush=True)
