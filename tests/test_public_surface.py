"""Each release's public names, signatures, flags and config keys may gain, and never lose."""

import json

import pytest

from tests.conftest import ROOT
from tests.public_surface import describe, parameters

RELEASES = sorted((ROOT / "tests" / "fixtures" / "released").glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_KEYWORD = ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")


def signature_holds(old, new):
    """Whether every call that fitted the old parameters means the same with the new ones."""
    if old is None or new is None:
        return old == new
    today, known = {own["name"]: own for own in new}, {own["name"] for own in old}
    for place, own in enumerate(old):
        found = today.get(own["name"])
        if found is None or found.get("default") != own.get("default", found.get("default")):
            return False
        if own["kind"] in POSITIONAL and new.index(found) != place:
            return False
        if found["kind"] not in (BY_KEYWORD if own["kind"] == "KEYWORD_ONLY" else [own["kind"]]):
            return False
    added = [own for own in new if own["name"] not in known]
    return all("default" in own or own["kind"].startswith("VAR") for own in added)


def flag_holds(old, new):
    same = all(old[name] == new[name] for name in ("default", "is_flag", "environment"))
    return same and new["required"] <= old["required"] and {*old["choices"]} <= {*new["choices"]}


def key_holds(old, new):
    def widened(rule, other):
        if rule.get("type") == "integer" and "exclusiveMinimum" in rule:
            rule = {**rule, "minimum": rule["exclusiveMinimum"] + 1}
            del rule["exclusiveMinimum"]
        values = rule.get("enum", [rule["const"]] if "const" in rule else None)
        return rule == other or (values and set(values) <= set(other.get("enum", [])))

    kept = all(any(widened(rule, other) for other in new["takes"]) for rule in old["takes"])
    return kept and old["default"] == new["default"]


HOLDS = {"signatures": signature_holds, "flags": flag_holds, "keys": key_holds}


@pytest.mark.parametrize("part", HOLDS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_lost(release, part):
    released, today = json.loads(release.read_text())[part], describe()[part]
    assert [name for name in released if name not in today] == []
    changed = {
        name: today[name] for name, old in released.items() if not HOLDS[part](old, today[name])
    }
    assert changed == {}


def test_no_command_gains_a_required_flag():
    released = json.loads(RELEASES[0].read_text())["flags"]
    commands = {name.split()[0] for name in released}
    added = {name: flag for name, flag in describe()["flags"].items() if name not in released}
    assert not [n for n, flag in added.items() if flag["required"] and n.split()[0] in commands]


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=2, d=3: 0, True),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_which_changes_of_a_signature_break_callers(new, holds):
    assert signature_holds(parameters(lambda a, b=1, *, c=2: 0), parameters(new)) == holds
