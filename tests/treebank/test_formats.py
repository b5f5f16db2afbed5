import pytest

from tensorvine.treebank.formats import detect, peek

ROW = "1\tHi\t_\tINTJ\t_\t_\t0\troot\t_\t_"
TREE = "( (S (NP (NNS Mice)) (VP (VBD died))))"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(see above)\n(not shown)", "text"),
        ("(Figure 1) shows the mice .", "text"),
        ("( see ( Figure 1 ) ) for the mice", "text"),
        ("The mice died .\n1.\tMethods", "text"),
        ("\t".join("abcdefghij"), "text"),
        ("3 mice got _ marks", "text"),
        ("# cells = 5", "text"),
        (f"(junk here)\n\n{ROW}", "conllu"),
        (f"Some junk\n\nand more\n\n{ROW}", "conllu"),
        (f"*x* Copyright *x*\n\n{TREE}", "brackets"),
        (f"(())\n{TREE}", "brackets"),
        ("(\n\n( S ( NP ( NNS Mice ) ) ) )", "brackets"),
        ("(UH Hi)", "brackets"),
        ("(S (NP the dog) (VP barks))", "brackets"),
    ],
)
def test_no_one_line_misleads(text, expected):
    lines = ["\n", text]
    opening, again = peek(iter(lines), "memory")
    assert (detect(opening), opening.line, list(again)) == (expected, 2, lines)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((line, "text") for line in ("(I agree)", "(AP Photo)", "print(len(x))", "((Applause))")),
        ("1\tFirst item.\n2\tSecond item.", "text"),
        ("# text mining is fun\nIt is.", "text"),
        ("# text = Hi\n1\tHi", "conllu"),
        ("# newdoc\n1\tHi", "conllu"),
        (ROW, "conllu"),
        (ROW[:-2], "conllu"),
        (f"1.00E+00{ROW[1:]}", "conllu"),
        (ROW.replace("\t", " "), "conllu"),
        (TREE, "brackets"),
        ("(NP (NNP New York City))", "brackets"),
        ("(AP Photo by Ann Lee)", "text"),
        ('"# text"\t"is a heading"', "text"),
        ("(ROOT\n  (UH Hi))", "brackets"),
    ],
)
def test_where_prose_can_be_read_a_doubtful_case_is_text(text, expected):
    assert detect(peek(iter([text]), "memory")[0], prose=True) == expected
