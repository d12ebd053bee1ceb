"""Labels stay text in every table and picture."""

import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
import tabulate

import smbayes as smb
from smbayes._tables import plots
from smbayes._tables.summary import Summary
from smbayes._tables.table import Block

LABELS = ["<b>x</b>", r"50% a_b & \textbf{y}", "=1+1", "a|b", "[l](u)", "*b*", "two\nlines\there"]
TABLE = Block(LABELS[0], ["", "coef"], [[label, "-0.50"] for label in LABELS])
SUMMARY = Summary(LABELS[1], [("Outcome:", LABELS[2])], [], [TABLE], [*LABELS[:6], "# note"])
RAW = {
    "html unsafehtml": ["<b>"],
    "latex latex_raw latex_booktabs latex_longtable": [r"\textbf", "50% ", "a_b", "a|b", "[l]"],
    "github pipe": ["<b>", "a|b", "](", " *b*", "\n# "],
    "asciidoc jira mediawiki moinmoin textile youtrack": [
        "<b>",
        "a|b",
        "*b*",
        "{y}",
        "\n# ",
        "\n=",
    ],
    "orgtbl": ["<b>", "a|b", "*b*", "\n# ", r" \textbf"],
    "rst": [" *b*", "\n*b*", r" \textbf", "\n# "],
    "tsv": ["\n=", "\t=", "lines\t"],
}


@pytest.mark.parametrize(
    ("tablefmt", "raw"), [(name, raw) for names, raw in RAW.items() for name in names.split()]
)
def test_no_label_is_markup_in_a_tabulate_format(tablefmt, raw):
    text = SUMMARY.as_text(tablefmt).replace(r"\]", "")
    assert [part for part in raw if part in text] == []
    assert text.count("-0.50") == len(LABELS)


@pytest.mark.parametrize("tablefmt", ["unsafehtml", "mediawiki", "textile", "jira"])
def test_entities_read_back_as_the_labels(tablefmt):
    assert all(label in html.unescape(SUMMARY.as_text(tablefmt)) for label in LABELS[:6])


@pytest.mark.parametrize("tablefmt", tabulate.tabulate_formats)
def test_a_line_break_in_a_label_starts_no_row(tablefmt):
    assert "two lines here" in SUMMARY.as_text(tablefmt)


def test_ordinary_names_stay_readable_in_markdown():
    names = ["C(k)[T.1]", "I(x ** 2)", "sigma_u", "I(x < 2)[T.True]", "<0.001"]
    block = Block("", ["", "coef"], [[name, "1"] for name in names])
    text = Summary("", [("a", "b")], [], [block], []).as_text("github")
    assert all(name in text for name in names)


@pytest.fixture(scope="module")
def second():
    mroz = smb.datasets.load_mroz()
    res = smb.ols("lwage ~ educ + age + exper", mroz).fit(seed=1, draws=700)
    return res, res.summary2(LABELS[0], [*LABELS[:4], "sigma"], LABELS[1])


def test_labels_stay_text_in_summary2(second):
    res, summary = second
    assert "<b>" not in summary.as_html() + summary._repr_html_()
    assert not re.search(r"\\textbf|50% |a_b", summary.as_latex() + summary._repr_latex_())
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row]
    assert list(summary.tables[1].index[:4]) == LABELS[:4]
    np.testing.assert_array_equal(summary.tables[1]["Coef."], res.params)


def test_summary2_prints_no_test_of_a_sigma_and_no_floor_as_exact(second):
    res, summary = second
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv())) if row}
    assert rows["sigma"][2:4] == ["", ""]
    assert rows[LABELS[1]][3] == "<0.0008"  # 2 in 2,800 is 0.00071
    assert rows["'=1+1"][3] == f"{res.pvalues['age']:.4f}"
    assert f"{res.params['sigma'] / res.bse['sigma']:.4f}" not in str(summary)
    assert "<0.0008" in str(res.summary2(float_format="%.2f"))


def test_labels_stay_text_in_pictures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    bad = r"$\nosuch_$"
    index = pd.MultiIndex.from_product([["_a", bad], [bad, "b"]], names=[bad, bad])
    curves = plots.curves(index, 1, 0, np.ones(4), np.ones((4, 2)), bad, None, "effect")
    shares = pd.DataFrame(np.eye(2), columns=pd.Index(["_a", bad], name=bad))
    for figure in (curves, plots.stack(shares, bad, None)):
        figure.canvas.draw()
        assert figure.axes[0].get_legend().get_texts()[0].get_text() == "_a"
        pyplot.close(figure)
