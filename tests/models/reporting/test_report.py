import re
from xml.etree import ElementTree

import openpyxl
import pytest

import survjax as sj
from tests.helpers import table
from tests.models.families import FAMILIES

VETERAN = table("veteran")
TEXTS = ["=1+1", "<b>bold</b> &amp; | *x* _y_ [a](b)", r"50% $5 #1 \input{x} ^~", "[0, 5)\nline\x07"]


def test_rows_counts_and_numbers():
    fit = sj.coxph("Surv(time, status) ~ factor(trt) + karno + celltype + rcs(age, 3)", VETERAN)
    cells = fit.report(labels={"karno": "Score", ("trt", 2): "Test"}).table.set_index("Term")
    assert list(cells) == ["n", "Events", "Hazard ratio (95% CI)", "p"]
    assert cells.index[:5].tolist() == ["trt", "  1", "  Test", "Score", "celltype"]
    for level, own in VETERAN.groupby("celltype", observed=True):
        assert cells.loc[f"  {level}"].tolist()[:2] == [str(len(own)), str(own["status"].sum())]
    assert cells.loc["  squamous"].tolist()[2:] == ["reference", ""]
    ratio = fit.hazard_ratio({"trt": 2}, {"trt": 1})
    assert cells.loc["  Test"].tolist()[2:] == ["{:.2f} ({:.2f} to {:.2f})".format(*ratio), f"{ratio.p_value:.2f}"]
    assert cells.loc["rcs(age, 3)", "p"] == f"{fit.test_terms('wald').loc['rcs(age, 3)', 'p_value']:.2f}"
    assert cells.loc["Score", "p"] == "<0.001"
    assert re.fullmatch(r"0\.\d{4} \(.*", fit.report(0.9, digits=4).table["Hazard ratio (90% CI)"][3])
    with pytest.raises(ValueError, match="'sex', which is no row"):
        fit.report(labels={"sex": "Sex"})


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    fit = FAMILIES[name]()
    cells = fit.report(digits=3).table
    own = cells[cells["Term"].str.strip() == "x"]
    causes = getattr(fit, "causes", [None])
    assert len(own) == len(causes)
    for (_, row), cause in zip(own.iterrows(), causes):
        ratio = fit.summary().loc["x" if cause is None else f"{cause}: x"].filter(like="ratio").item()
        assert row.iloc[3].startswith(f"{ratio:.3f}")
        assert row["Events"] == str(fit.n_events if cause is None else fit.n_events[cause])


def test_users_text_stays_text(tmp_path):
    data = VETERAN.assign(celltype=VETERAN["celltype"].cat.rename_categories(TEXTS))
    report = sj.coxph("Surv(time, status) ~ celltype", data).report(labels={"celltype": "[type]"})
    expected = ["[type]", *TEXTS[:3], "[0, 5) line "]
    cells = ElementTree.fromstring(report.to_html().replace("&emsp;", "")).findall("tbody/tr/td[1]")
    assert [cell.text.strip() for cell in cells] == list(map(str.strip, expected))
    assert not any(map(len, cells))
    report.to_excel(tmp_path / "table.xlsx")
    column = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in column] == [(text, "s") for text in expected]
    markdown, latex = report.to_markdown(), report.to_latex()
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {6}
    assert r"&lt;b>bold&lt;/b> &amp;amp; \| \*x\* \_y\_ \[a\](b)" in markdown
    assert r"50\% \$5 \#1 \textbackslash{}input\{x\}" in latex and "\n{}[type]" in latex


def test_standardised_risks():
    std = sj.coxph("Surv(time, status) ~ trt + karno", VETERAN).standardize("trt", [30, 100])
    cells = std.report(versus=2, labels={"trt=1": "Standard"}, digits=3).table
    assert cells["Group"].tolist() == ["Standard", "trt=2"] * 2 and cells["Ratio (95% CI)"][1] == "reference"
    gap = std.compare(2).loc["difference"].iloc[1]
    assert cells["Difference (95% CI)"][2] == f"{gap.estimate:.3f} ({gap.lower:.3f} to {gap.upper:.3f})"


def test_extreme_scales_keep_their_digits():
    cells = sj.coxph("Surv(time, status) ~ I(karno / 1000) + I(age * 1e6)", VETERAN).report().table.iloc[:, 3]
    assert re.fullmatch(r"\d\.\de-\d+ \(.*", cells[0]) and len(set(re.findall(r"[\d.]+", cells[1]))) == 3
