"""Finds a record's text and id among its named fields."""

from collections.abc import Sequence
from typing import NamedTuple

from tensorvine.errors import UserError

_MOST_LISTED = 30


class Fields(NamedTuple):
    """The names that `--text-field` and `--id-field` give."""

    text: str | None = None
    id: str | None = None

    @property
    def text_name(self) -> str:
        return "text" if self.text is None else self.text

    @property
    def id_name(self) -> str:
        return "id" if self.id is None else self.id

    def find(self, names: Sequence[str]) -> tuple[int, int | None]:
        """Return the places of the text and the id. An id is needed only if one was named."""
        text, record_id = _place(self.text_name, names), _place(self.id_name, names)
        if text is None:
            raise _missing(self.text_name, names, "--text-field")
        if record_id is None and self.id is not None:
            raise _missing(self.id, names, "--id-field")
        return text, record_id


def places_of(wanted: str, names: Sequence[str]) -> list[int]:
    """Find a name as it is written, or else in any letter case and with spaces around it."""
    folded = wanted.strip().casefold()
    alike = [at for at, name in enumerate(names) if name.strip().casefold() == folded]
    return [at for at in alike if names[at] == wanted] or alike


def _place(wanted: str, names: Sequence[str]) -> int | None:
    places = places_of(wanted, names)
    if len(places) > 1:
        raise UserError(f"several fields are named {wanted!r}: {_listed(names)}")
    return places[0] if places else None


def _missing(wanted: str, names: Sequence[str], option: str) -> UserError:
    return UserError(
        f"there is no field {wanted!r} (found {_listed(names)}); {option} names another"
    )


def _listed(names: Sequence[str]) -> str:
    shown = [f"{name!r:.60}" for name in names[:_MOST_LISTED]]
    more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return ", ".join(shown) + more if names else "none"
