import csv
import io
import json
import os
import signal
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from presentation_cases import AWKWARD_LABELS, SIZE_FLAGS, SIZES, awkward_study, grouped_fit, plain_fit, study

import jaxmixed as jm
from jaxmixed.cli.reading import read_file
from jaxmixed.data.readers.protected_text import protect, restore_text
from jaxmixed.reporting.report import files, folder
from jaxmixed.reporting.report.spreadsheet import csv_bytes

FIT = ("fit", "study.csv", *SIZE_FLAGS, "--out", "out")
GROUPED = (*FIT, "--varying", "arm", "--covariates", "age")
MARKUP = '<script>"{{7*7}}$x$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def contents(path="out"):
    return {entry.name: entry.read_bytes() for entry in Path(path).iterdir()}


@pytest.mark.usefixtures("no_pictures")
class TestFolder:
    def test_the_tables_equal_pythons(self, run):
        assert run(*GROUPED).status == 0
        assert set(folder.NAMES) - set(contents()) == {
            "within_curves.csv",
            "within_scores.csv",
            "variance_shares.csv",
        }
        fit, covariates = grouped_fit(), study()[["subject", "arm", "age"]].drop_duplicates()
        assert jm.load(Path("out", folder.MODEL)).loglik == pytest.approx(fit.loglik)
        curves, bands = pd.read_csv("out/subject_curves.csv"), ["estimate", "se", "lower", "upper"]
        np.testing.assert_allclose(curves[bands], fit.predict(curves.merge(covariates))[bands], atol=1e-6)
        own, seen = curves[curves["subject"] == 1], study()["time"][:7]
        assert own["within_visits"].equals(own["time"].between(seen.min(), seen.max()))
        mean = pd.read_csv("out/mean_curve.csv").query("arm == 'drug'")
        np.testing.assert_allclose(
            mean.iloc[:, -6:], fit.mean_curve(at={"arm": "drug"}).iloc[:, 1:], atol=1e-6
        )
        np.testing.assert_allclose(pd.read_csv("out/fitted.csv")["residual"], fit.residuals, atol=1e-6)
        np.testing.assert_allclose(
            pd.read_csv("out/scores.csv", index_col=0), fit.components().scores, atol=1e-6
        )
        assert pd.read_csv("out/coefficients.csv")["name"].tolist() == fit.coefficients().index.tolist()
        np.testing.assert_allclose(pd.read_csv("out/features.csv").upper, fit.features().upper, atol=1e-5)
        area = pd.read_csv("out/contrasts.csv").query("summary == 'area'")
        np.testing.assert_allclose(area[bands], fit.contrast("arm", summary="area")[bands], atol=1e-5)
        assert list(pd.read_csv("out/outliers.csv")) == list(fit.outliers())

    def test_earlier_output_is_refused_before_reading(self, run):
        run(*FIT)
        before = contents()
        status, _, err = run("fit", "absent.csv", *FIT[2:])
        assert status == 2 and "--force" in err and contents() == before

    def test_force_removes_only_our_unedited_stale_files(self, run):
        run(*GROUPED)
        Path("out/notes.txt").write_text("mine")
        Path("out/tests.csv").write_text("edited")
        assert "Kept tests.csv" in run(*FIT, "--force").err
        assert "coefficients.csv" not in contents()
        Path("out/coefficients.csv").write_text("mine too")
        assert run(*FIT, "--force").status == 0
        kept = [contents()[name] for name in ("notes.txt", "tests.csv", "coefficients.csv")]
        assert kept == [b"mine", b"edited", b"mine too"]

    def test_the_input_is_never_replaced(self, run):
        Path("study.csv").rename("scores.csv")
        status, _, err = run("fit", "scores.csv", *SIZE_FLAGS, "--out", ".", "--force")
        assert status == 2 and "is an input" in err and list(contents(".")) == ["scores.csv"]

    @pytest.mark.parametrize("error, status", [(OSError(28, "No space left"), 2), (KeyboardInterrupt(), 130)])
    def test_a_failure_leaves_earlier_output_whole(self, run, monkeypatch, error, status):
        run(*GROUPED)
        before = contents()

        def failing(fit):
            yield study()
            raise error

        monkeypatch.setattr(files, "_fitted", failing)
        outcome = run(*FIT, "--force")
        assert outcome.status == status and ".jaxmixed-" not in outcome.err and contents() == before
        assert run(*FIT[:-1], "new/deep").status == status and not Path("new").exists()

    @pytest.mark.parametrize("fault", ["full disk", "signal"])
    def test_the_swap_is_undone_or_finished(self, run, monkeypatch, fault):
        run(*GROUPED)
        before, replace, struck = contents(), os.replace, []

        def failing(source, target):
            if Path(target) == Path("out/scores.csv") and not struck:
                struck.append(True)
                if fault == "full disk":
                    raise OSError(28, "No space left")
                signal.raise_signal(signal.SIGINT)
            replace(source, target)

        monkeypatch.setattr(os, "replace", failing)
        status = run(*FIT, "--force").status
        if fault == "full disk":
            assert status == 2 and contents() == before
        else:
            written = json.loads(contents()["summary.json"])["files"]
            assert status == 130 and set(contents()) == {*written, "summary.json"}
            assert all(folder.checksum(Path("out", name)) == written[name] for name in written)

    def test_awkward_labels_stay_text_and_read_back(self, run):
        awkward_study().rename(columns={"subject": "=id"}).to_csv("study.csv", index=False)
        assert run(*FIT, "--subject", "=id").status == 0
        for name in ("scores", "fitted", "subject_curves"):
            content = contents()[f"{name}.csv"]
            assert content.startswith(b"\xef\xbb\xbf")
            cells = {row[0] for row in csv.reader(io.StringIO(content.decode("utf-8-sig")))}
            assert {cell for cell in cells if cell[0] in "=+-@"} == {"-5"} and "'=id" in cells
            assert set(read_file(f"out/{name}.csv", {}, "=id", False)["=id"]) >= set(AWKWARD_LABELS)
        status, out, err = run("predict", "out", "out/subject_curves.csv")
        table = pd.read_csv(io.StringIO(out))
        assert (status, err, set(table["source"])) == (0, "", {"fit"})
        np.testing.assert_allclose(table["estimate"], pd.read_csv("out/subject_curves.csv")["estimate"])

    def test_dates_are_written_as_dates(self, run):
        data = study().assign(
            time=lambda d: pd.Timestamp("2024-03-01") + pd.to_timedelta((d.time * 30).round(), "D")
        )
        data.to_csv("study.csv", index=False)
        run(*FIT)
        assert pd.read_csv("out/fitted.csv")["time"].tolist() == data["time"].dt.strftime("%Y-%m-%d").tolist()
        assert pd.read_csv("out/mean_curve.csv")["time"].str.fullmatch(r"\d{4}-\d\d-\d\d").all()


@pytest.mark.parametrize("text", ["=a", "+1", "-a", "-1+1", "@a", "\t=a", "\ra", "'=a", "''-1"])
def test_protection_is_reversible(text):
    assert protect(text) == "'" + text
    restored = restore_text(pd.DataFrame({protect(text): [protect(text), None, "'plain"]}))
    assert restored[text].dropna().tolist() == [text, "'plain"]


def test_apostrophes_in_a_file_that_is_not_ours_are_kept():
    assert restore_text(pd.DataFrame({"a": ["'=x", "=x"]}))["a"].tolist() == ["'=x", "=x"]


def test_plain_csv_has_no_mark_and_keeps_negative_numbers():
    table = pd.DataFrame({"id": ["a", "-1.5"], "x": [-2.5, np.nan]})
    assert b"".join(csv_bytes([table, table[:1]])) == b"id,x\na,-2.5\n-1.5,\na,-2.5\n"


@pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")
def test_report_and_notebook_display_are_offline_and_escaped(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmixed.reporting.report.figures.SUBJECT_PANELS", 1)
    data = study().rename(columns={"value": MARKUP})
    data = data.assign(subject="<b>" + data["subject"].astype(str), arm="<i>" + data["arm"])
    data.loc[0, "time"] = np.nan
    selection = jm.select(
        data, value=MARKUP, mean_basis=[4, 5], random_basis=4, varying="arm", covariates="age"
    )
    selection.report(tmp_path / "report.html")
    report = Page((tmp_path / "report.html").read_text("utf-8"))
    for page in (report, Page(selection._repr_html_()), Page(selection.best._repr_html_())):
        assert MARKUP in page.text and not {"script", "b", "i", "link"} & set(page.tags)
        assert f"{selection.best.loglik:.4f}" in page.text
    assert len(report.links) > 10 and all(link.startswith("data:image/png") for link in report.links)
    assert "Dropped 1 row" in report.text.split("What was read")[0]
    assert "lowest score of the 2" in report.text and "Differences over time" in report.text


@pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")
def test_warnings_are_put_in_plain_words(tmp_path, no_pictures):
    short = study(60).assign(time=lambda d: d["time"] / 10 + d["subject"] / 6)
    results = {
        "do not rely on these curves": jm.fit(study(), **SIZES, method="newton", max_steps=0),
        "among the most flexible": jm.select(
            study().eval("value = value + 5 * sin(time)"), mean_basis=[4, 5], random_basis=4
        ),
        "rests on assumption": jm.fit(short, mean_basis=4, random_basis=7),
        "no warnings": plain_fit(),
    }
    for words, result in results.items():
        result.report(tmp_path / "report.html")
        assert words in Page((tmp_path / "report.html").read_text("utf-8")).text
