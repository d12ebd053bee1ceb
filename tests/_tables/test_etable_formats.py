import csv
import html
import re

import pytest

import smbayes as smb

LABELS = {"educ": "R&D 5% a_b", "exper": "<b>x</b> | y", "kidslt6": "=1+1", "inlf": "@in"}
RHO = "\N{GREEK SMALL LETTER RHO}"


@pytest.fixture(scope="module")
def table():
    formula = "inlf ~ educ + exper + kidslt6 | lwage ~ educ if inlf == 1"
    res = smb.system(formula, smb.datasets.load_mroz()).fit(method="mle")
    return smb.etable(
        {"A & B": res, "=C": res["lwage"]},
        labels=LABELS | {"rho(inlf,lwage)": RHO},
        rows={"Mine": ["=2", "<i>"]},
        title="=T & <u>",
        notes="+100% <s>",
        equations="columns",
    )


@pytest.fixture
def rows(table):
    return [list(row) for row in table.to_frame().itertuples()]


def filled(rows):
    return [[cell for cell in row if cell] for row in rows]


def holds(found, rows):
    """Say whether the rows stand in order among those found, with blank cells left out."""
    found, rows = filled(found), filled(rows)
    return any(found[at : at + len(rows)] == rows for at in range(len(found)))


def test_word_holds_the_cells_as_text(table, rows, tmp_path):
    import docx

    table.save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    found = [
        [
            cell.text.replace("\N{MINUS SIGN}", "-")
            for cell in {c._tc: c for c in row.cells}.values()
        ]
        for row in document.tables[0].rows
    ]
    assert found[0] == ["", "A & B", "=C"]
    assert holds(found, rows)
    assert document.paragraphs[0].text == "=T & <u>"
    assert document.paragraphs[-1].text.startswith("Notes: +100% <s> Maximum likelihood")


def test_excel_holds_the_cells_and_no_formula(table, rows, tmp_path):
    import openpyxl

    table.save(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert holds(sheet.values, rows)
    assert {cell.data_type for row in sheet.rows for cell in row if cell.value} == {"s"}
    assert sheet["A1"].value == "=T & <u>"


def test_csv_starts_no_formula(table, rows, tmp_path):
    table.save(tmp_path / "t.csv")
    found = list(csv.reader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
    assert {len(row) for row in found} == {4}
    assert not [cell for row in found for cell in row if cell[:1] in ("=", "+", "@")]
    assert holds([[cell.removeprefix("'") for cell in row] for row in found], rows)


def test_html_opens_no_tag_of_a_label(table, rows, tmp_path):
    table.save(tmp_path / "t.html")
    for page in (table._repr_html_(), (tmp_path / "t.html").read_text("utf-8")):
        assert not re.search("<[bius]>", page)
        found = [re.findall("<t[hd].*?>(.*?)</t[hd]>", line) for line in page.splitlines()]
        texts = [[html.unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in found if row]
        assert holds(texts, rows)


def test_markdown_keeps_its_columns(table, rows):
    text = table.as_markdown()
    found = [re.split(r"(?<!\\)\|", line)[1:-1] for line in text.splitlines() if line[:1] == "|"]
    assert {len(row) for row in found} == {4}
    assert not re.search("<[bius]>", text)
    assert [[html.unescape(c.strip().replace("\\", "")) for c in row] for row in found[2:]] == rows


def test_latex_escapes_labels_and_fills_every_row(table, rows, tmp_path):
    table.save(tmp_path / "my wages.tex")
    text = (tmp_path / "my wages.tex").read_text("ascii")
    assert text == table.as_latex(label="tab:my-wages") + "\n"
    for words in (
        r"R\&D 5\% a\_b",
        r"\textless{}b\textgreater{}",
        r"$\rho$",
        r"\cmidrule(lr){2-3}",
    ):
        assert words in text
    lines = [line for line in text.splitlines() if line.endswith(r"\\")]
    assert len(lines) == 3 + len(rows)
    assert {len(re.findall(r"(?<!\\)&|multicolumn\{2\}", line)) for line in lines} == {3}


def test_text_shows_every_cell(table, rows):
    lines = [re.split(" {2,}", line) for line in str(table).splitlines() if line[:3] != "---"]
    assert holds(lines, rows)


def test_an_unknown_format_or_folder_is_refused(table, tmp_path):
    for name, words in [("t.pdf", "'.tex'"), ("none/t.tex", "folder that exists")]:
        with pytest.raises(smb.InputError, match=words):
            table.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("title", ["Wages", None])
def test_a_long_latex_table_is_continued_and_loses_no_row(title):
    res = smb.ols("lwage ~ C(age) + C(educ)", smb.datasets.load_mroz()).fit(method="mle")
    long = smb.etable([res], title=title)
    pages = long.as_latex().split(r"\toprule")[1:]
    bodies = [page.split(r"\midrule", 1)[1].split(r"\bottomrule")[0] for page in pages]
    counts = [body.count("\\\\\n") for body in bodies]
    assert sum(counts) == len(long.to_frame()) > 80
    assert max(counts) <= 40
    assert not any(body.lstrip().startswith("&") for body in bodies)
    assert ["Notes:" in page for page in pages] == [False] * (len(pages) - 1) + [True]
    assert long.as_latex().count(r"\caption") == bool(title)
