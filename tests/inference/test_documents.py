"""Naming a model, and parsing documents with it in Python."""

from pathlib import Path

import pytest

from tensorvine.errors import UserError
from tensorvine.inference.model import BUNDLED, column_names, find_model


def test_a_folder_wins_over_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_model(None) == find_model("en") == find_model(Path("en")) == BUNDLED
    assert find_model("fr") == Path("fr")
    (tmp_path / "en").mkdir()
    assert find_model("en") == Path("en")


def test_columns_are_named_in_a_string_or_a_list():
    assert column_names("lemma, FEATS,") == column_names(["lemma", "feats"]) == ("feats", "lemma")
    assert column_names("") == column_names(None) == ()
    with pytest.raises(UserError, match="such as 'lemma,feats', not True"):
        column_names(True)
