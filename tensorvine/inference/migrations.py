"""Brings what an earlier release saved up to date, by its kind's `migrations`, as it is read."""

from collections.abc import Mapping
from typing import Any

from tensorvine.inference.configs import make_config
from tensorvine.parsers import kinds, parser_class
from tensorvine.parsers.base import Migration, State
from tensorvine.parsers.config import Config


def migrated_config(saved: Mapping[str, Any], source: object) -> Config:
    gained = {name: value for own in _missed(saved) for name, value in own.keys.items()}
    return make_config({**gained, **saved}, source)


def migrated_state(kind: str, state: State) -> State:
    vocabularies = dict(state.vocabularies)
    for migration in parser_class(kind).migrations:
        for name, entries in migration.vocabularies.items():
            vocabularies.setdefault(name, list(entries))
    return state._replace(vocabularies=vocabularies)


def outdated_keys(saved: Mapping[str, Any]) -> set[str]:
    """List a run's keys that hold what the shipped config said then, and no longer says."""
    shipped = (pair for own in _missed(saved) for pair in own.shipped_before.items())
    return {name for name, value in shipped if saved.get(name, value) == value}


def _missed(saved: Mapping[str, Any]) -> list[Migration]:
    """List the migrations whose keys a saved config lacks."""
    kind = saved.get("model")
    known = parser_class(kind).migrations if kind in kinds() else ()
    return [own for own in known if not own.keys.keys() <= saved.keys()]
