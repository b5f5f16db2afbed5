"""The error for a mistake that the user can mend."""


class UserError(ValueError):
    """Bad input, a bad setting or a bad model. Commands print it as one line and exit with 2."""

    def __init__(self, problem: str, source: object = None, line: int | None = None) -> None:
        place = "" if source is None else f"{source}: " if line is None else f"{source}:{line}: "
        super().__init__(place + problem)
