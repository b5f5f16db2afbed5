import pytest

from tensorvine.errors import UserError
from tensorvine.tokenizer.exceptions import parsed_rule, read_exceptions
from tests.tokenizer.conftest import cut, fixed


def test_a_file_its_lines_and_a_mapping_say_the_same(tmp_path):
    lines = ["# Mine", "", "#tag", "gimme -> gim me", "du\tde le", "etc. [may end]", "a b -> a\\ b"]
    path = tmp_path / "mine.txt"
    path.write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    mapping = {"#tag": ["#tag"], "gimme": ("gim", "me"), "du": "de le", "etc.": "etc. [may end]"}
    rules = read_exceptions(path)
    assert rules == read_exceptions(lines) == read_exceptions(mapping | {"a b": ["a b"]})
    assert rules == read_exceptions(rules)
    assert list(map(parsed_rule, rules)) == [
        ("#tag", ("#tag",), False),
        ("gimme", ("gim", "me"), False),
        ("du", ("de", "le"), False),
        ("etc.", ("etc.",), True),
        ("a b", ("a b",), False),
    ]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("a ->", "expected STRING"),
        ("-> a", "expected STRING"),
        ("a -> b -> c", "expected STRING"),
        ("ab = a b", "expected -> or a tab"),
        ("colour -> color", "does not spell"),
        ("ok -> o k", "another rule on line 1"),
        ("x" * 300, "at most 200"),
    ],
)
def test_a_bad_rule_names_its_file_and_line(tmp_path, line, problem):
    path = tmp_path / "mine.txt"
    path.write_text(f"ok\n{line}\n")
    with pytest.raises(UserError, match=f"mine.txt:2: .*{problem}"):
        read_exceptions(path)


@pytest.mark.parametrize("given", [3, [3], {"a": []}, {"a": [1]}, {"": ["a"]}])
def test_other_values_are_refused(given):
    with pytest.raises(UserError, match="expected"):
        read_exceptions(given)


@pytest.mark.parametrize(
    ("rule", "text", "expected"),
    [
        ("approx.", "approx. five", "approx.|five"),
        ("approx. [may end]", "approx. five", "approx. ‖ five"),
        ("approx.", "Approx. x", "Approx|. ‖ x"),
        ("gimme -> gim me", "gimme gimmee", "gim|me|gimmee"),
        ("du -> de le", "du x", "de|le|x"),
        ("zum", "zum x", "zum|x"),
        ("et al.", "et\n  al. x", "et|al.|x"),
        ("et al.", "et\n\nal.", "et ‖ al|."),
        ("Le Mans -> Le\\ Mans", "Le\tMans x", "Le Mans|x"),
        ("ab.cd -> ab . cd", "ab.cd x", "ab|.|cd|x"),
        ("ab.", "ab.com x", "ab.com ‖ x"),
        ("né's -> n é's", "ne\u0301\u2019s x", "n|é\u2019s|x"),
        ("喜歡", "我喜歡貓", "我 ‖ 喜歡|貓"),
    ],
)
def test_a_rule_overrules_a_network_that_cuts_everywhere(rule, text, expected):
    assert cut(text, fixed(place=3, sentence=9.0), [rule]) == expected


def test_the_longest_rule_overrules_a_network_that_joins_all():
    rules = ["a-b -> a - b", "a-b-c -> a- b-c"]
    assert cut("x/a-b-c/a-b/y", fixed(place=0), rules) == "x/|a-|b-c|/|a|-|b|/y"
