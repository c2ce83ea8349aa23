import argparse
import inspect
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from presentation_cases import SIZE_FLAGS, SIZES, grouped_fit, plain_fit, study

import jaxmixed as jm
from jaxmixed.cli import parser
from jaxmixed.cli.question_options import add_predict
from jaxmixed.cli.reading import for_python
from jaxmixed.estimation.solvers.driver import METHODS
from jaxmixed.model.basis import BASES
from jaxmixed.selection.candidates import CRITERIA


def strict(outcome):
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out, parse_constant=pytest.fail)


def parsed(*words):
    return vars(parser.make_parser().parse_args(["select", "file", *words]))


@pytest.mark.parametrize(
    "words, expected",
    [
        ("--mean-basis 5", [5]),
        ("--mean-basis 4:6", [4, 5, 6]),
        ("--mean-basis 4-6", [4, 5, 6]),
        ("--mean-basis 4,6,8", [4, 6, 8]),
        ("--mean-basis 4, 6 8:9", [4, 6, 8, 9]),
        ("--rank auto", "auto"),
        ("--domain -18 42", [-18, 42]),
        ("--domain -1e3:-.5", [-1000, -0.5]),
        ("--domain -18,42", [-18, 42]),
        ("--domain 2020-01-01 2021-01-01", ["2020-01-01", "2021-01-01"]),
        ("--missing -999 <=5 --missing -", ["-999", "<=5", "-"]),
        ("--missing a=-9 a=ND b=0", {"a": ["-9", "ND"], "b": ["0"]}),
        ("--times baseline=0 end=7.5", {"baseline": 0, "end": 7.5}),
    ],
)
def test_spellings_of_values(words, expected):
    assert parsed(*words.split())[words.split()[0][2:].replace("-", "_")] == expected


def test_known_variances(run, tmp_path):
    study().to_csv(file := tmp_path / "study.csv", index=False)
    fit, command = plain_fit(), ("fit", str(file), *SIZE_FLAGS, "--json", "--noise-var", "2")
    known = jm.fit(study(), **SIZES, random_cov=fit.random_cov, noise_var=2.0)
    record = strict(run(*command, "--random-cov", json.dumps(fit.random_cov.tolist())))
    assert record["loglik"] == pytest.approx(known.loglik) and record["noise_var"] == pytest.approx(2)
    for bad in ("[[1, 2]", "[[1, 2]]", '[["a"]]', "[{}]", "-1"):
        assert run(*command, "--random-cov", bad).status == 2


def test_known_variances_at_two_levels(run, tmp_path):
    (table := study().assign(half=lambda rows: rows["time"].rank() % 2)).to_csv(
        file := tmp_path / "study.csv"
    )
    known = jm.fit(table, within="half", **SIZES, random_cov=1.0, within_cov=3.0, noise_var=2.0)
    flags = ["--within", "half", "--random-cov", "1", "--within-cov", "3", "--noise-var", "2", "--json"]
    assert strict(run("fit", str(file), *SIZE_FLAGS, *flags))["loglik"] == pytest.approx(known.loglik)


def test_the_choices_are_those_of_the_library():
    assert (parser.CRITERIA, set(parser.METHODS), set(parser.BASES)) == (CRITERIA, set(METHODS), set(BASES))


@pytest.mark.parametrize("command", ["fit", "select", "smooth"])
def test_every_python_argument_that_can_be_typed_is_an_option(command):
    (commands,) = (a for a in parser.make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    options = {action.dest for action in commands.choices[command]._actions}
    arguments = {
        *inspect.signature(getattr(jm, command)).parameters,
        *inspect.signature(jm.read_table).parameters,
    }
    objects = {"data", "path", "devices", "optimizer", "start", "penalty"}
    own = {"help", "file", "out", "force", "json", "no_cache", "wide", "subjects_in", "times", "keep"}
    assert options - own == arguments - objects


def test_predict_passes_on_every_python_argument():
    add_predict(flags := parser.Parser(add_help=False))
    passed = for_python(dict.fromkeys(action.dest for action in flags._actions), ())
    assert set(inspect.signature(jm.Fit.predict).parameters) == {"self", "new", "history", *passed}


def test_fit_equals_python_and_warns_in_plain_words(run):
    data = study()
    data.loc[3, "value"] = np.nan
    data.to_csv("gap.csv", index=False)
    outcome = run("fit", "gap.csv", *SIZE_FLAGS, "--domain", -3, 9, "--reml", "--json")
    expected = jm.fit(data.dropna(), **SIZES, domain=(-3, 9), reml=True)
    record = strict(outcome)
    assert record["loglik"] == pytest.approx(expected.loglik, abs=1e-6)
    assert [record[key] for key in ("n_subjects", "n_obs", "n_dropped", "domain")] == [30, 209, 1, [-3, 9]]
    assert outcome.err.startswith("Warning: Dropped 1 row") and ".py" not in outcome.err
    assert outcome.err.count("\n") == 1


def test_json_has_null_for_a_candidate_without_a_fit(run):
    study().assign(time=lambda data: (data["time"] / 2).round()).to_csv("coarse.csv", index=False)
    record = strict(run("select", "coarse.csv", "--mean-basis", "4,9", "--random-basis", 4, "--json"))
    assert [row["loglik"] for row in record["table"]] == [record["loglik"], None]


def test_smooth_equals_python(run):
    record = strict(
        run("smooth", "study.csv", "--mean-basis", 6, "--random-basis", 5, "--noise", "constant", "--json")
    )
    expected = jm.smooth(study(), mean_basis=6, random_basis=5, noise="constant")
    assert record["loglik"] == pytest.approx(expected.loglik, abs=1e-6)


def test_covariates_show_effects_and_tests(run):
    out = run("fit", "study.csv", *SIZE_FLAGS, "--varying", "arm", "--covariates", "age").out
    effects, tests = out.split("Constant effects:")[1].split("Tests of terms:")
    assert (
        f"{grouped_fit().coefficients().loc['age', 'estimate']:.4g}" in effects and "mean[0]" not in effects
    )
    assert f"{grouped_fit().test().loc['arm', 'p_value']:.4g}" in tests


def test_demo_is_closer_to_the_truth_than_its_data(run):
    record = strict(run("demo", "--n", 30, "--json"))
    data = jm.datasets.paper_simulation(30)
    assert record["rmse_measurements"] == pytest.approx(
        np.sqrt(np.mean((data["value"] - data["truth"]) ** 2))
    )
    assert record["rmse_curves"] < 0.4 * record["rmse_measurements"]


def test_standard_input_with_reading_options(run, monkeypatch):
    text = "Title\n" + study().to_csv(index=False, sep=";", decimal=",") + "1;0;-999;drug;20\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    record = strict(run("fit", "-", *SIZE_FLAGS, "--missing", -999, "--header-row", 2, "--json"))
    assert record["loglik"] == pytest.approx(plain_fit().loglik, abs=1e-6)


def test_wide_table_with_a_covariate(run):
    data = study().assign(time=np.tile(np.arange(7), 30))
    data.pivot(index=["subject", "arm"], columns="time", values="value").add_prefix("day ").to_csv("wide.csv")
    record = strict(run("fit", "wide.csv", "--wide", "--varying", "arm", *SIZE_FLAGS, "--json"))
    assert record["loglik"] == pytest.approx(jm.fit(data, **SIZES, varying="arm").loglik, abs=1e-6)


def test_ambiguous_dates_name_the_option_that_settles_them(run):
    dates = [f"{1 + k % 12:02}/{1 + k % 11:02}/2024" for k in range(210)]
    study().assign(time=dates).to_csv("dates.csv", index=False)
    refused = run("fit", "dates.csv", *SIZE_FLAGS)
    assert refused.status == 2 and "--dayfirst" in refused.err
    domain = ("--domain", "2024-01-01", "2024-12-31")
    record = strict(run("fit", "dates.csv", *SIZE_FLAGS, "--dayfirst", *domain, "--json"))
    assert record["domain"] == ["2024-01-01T00:00:00", "2024-12-31T00:00:00"]


@pytest.mark.parametrize(
    "words, message",
    [
        ("", "required"),
        ("select study.csv --mean 5", "unrecognized"),
        ("select study.csv --subjet id", "Did you mean --subject?"),
        ("select study.csv --mean-basis 9:4", "smaller size"),
        ("select study.csv --mean-basis 4:999999999", "too many"),
        ("select study.csv --mean-basis 4:5000", "--mean-basis must be"),
        ("select --mean-basis 4 study.csv", "name goes first"),
        ("select study.csv --domain 1", "first and the last"),
        ("select study.csv --tol nan", "finite"),
        ("select study.csv --value valu", "Did you mean 'value'"),
        ("select study.csv --times 1 2", "--wide"),
        ("select nowhere.csv", "Cannot read"),
        ("select .", "Cannot read"),
        ("select study.csv --out study.csv/x", "not a folder"),
        ("fit study.csv", "--mean-basis"),
        ("demo --seed -1", "--seed"),
        ("predict study.csv study.csv", "not a jaxmixed model"),
        ("predict m - --history -", "only once"),
    ],
)
def test_bad_input_exits_with_2(run, words, message):
    status, out, err = run(*words.split())
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_legacy_output_encodings(run, monkeypatch, encoding):
    study().rename(columns={"value": "σ体\x1b"}).to_csv("greek.csv", index=False)
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    assert run("fit", "greek.csv", *SIZE_FLAGS, "--value", "σ体\x1b").status == 0
    assert b"Gamma" in stream.buffer.getvalue() and rb"sigma\u4f53\x1b" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    "error, status, err",
    [
        (BrokenPipeError(), 141, ""),
        (KeyboardInterrupt(), 130, ""),
        (OSError(28, "Full"), 2, "Error: Full.\n"),
    ],
)
def test_output_that_cannot_be_delivered(run, monkeypatch, error, status, err):
    class Failing(io.StringIO):
        def write(self, text):
            raise error

    monkeypatch.setattr(sys, "stdout", Failing())
    assert run("fit", "study.csv", *SIZE_FLAGS) == (status, "", err)


class TestPredict:
    @pytest.fixture(autouse=True)
    def files(self, run):
        plain_fit().save("model")
        self.visits = pd.DataFrame({"subject": "new", "time": [0.0, 2.0, 5.0], "value": [9.0, 10.0, np.nan]})
        self.visits.to_csv("visits.csv", index=False)

    def check(self, outcome, expected):
        assert outcome.status == 0, outcome.err
        table = pd.read_csv(io.StringIO(outcome.out))
        assert list(table.columns) == list(expected.columns)
        assert table["source"].tolist() == expected["source"].tolist()
        np.testing.assert_allclose(table.iloc[:, -5:-1], expected.iloc[:, -5:-1], rtol=1e-12)

    def test_known_subjects(self, run):
        outcome = run("predict", "model", "study.csv", "--derivative", 1, "--level", 0.8)
        self.check(outcome, plain_fit().predict(study(), level=0.8, derivative=1))
        assert outcome.err == ""

    def test_a_new_subjects_measurements_are_used_and_empty_values_predicted(self, run):
        outcome = run("predict", "model", "visits.csv")
        self.check(outcome, plain_fit().predict(self.visits, self.visits.dropna()))
        assert "Warning" not in outcome.err

    def test_without_history_the_mean_stands_in(self, run):
        outcome = run("predict", "model", "visits.csv", "--no-history")
        self.check(outcome, plain_fit().predict(self.visits))
        assert "mean curve stands in for 1 subject" in outcome.err

    def test_the_fitted_values_rounded_by_a_spreadsheet_are_not_new(self, run):
        study().to_csv("rounded.csv", index=False, float_format="%.15g")
        outcome = run("predict", "model", "rounded.csv")
        assert outcome.status == 0 and "Did not use" not in outcome.err

    def test_new_measurements_of_a_known_subject_are_not_ignored_in_silence(self, run):
        visits = self.visits.assign(subject=1).dropna()
        visits.to_csv("again.csv", index=False)
        outcome = run("predict", "model", "again.csv")
        self.check(outcome, plain_fit().predict(visits))
        assert "Did not use 2 new measurements" in outcome.err
        self.check(
            run("predict", "model", "again.csv", "--history", "again.csv"),
            plain_fit().predict(visits, visits),
        )

    def test_wide_history(self, run):
        Path("wide.csv").write_text("subject,day 0,day 2\nnew,9,10\n")
        outcome = run("predict", "model", "visits.csv", "--history", "wide.csv", "--wide")
        self.check(outcome, plain_fit().predict(self.visits, self.visits.dropna()))

    def test_outside_the_domain(self, run):
        Path("late.csv").write_text("subject,time\n1,9\n")
        assert "Pass --extrapolate" in run("predict", "model", "late.csv").err
        record = strict(run("predict", "model", "late.csv", "--extrapolate", "--json"))
        expected = plain_fit().predict("late.csv", extrapolate=True)["estimate"][0]
        assert record["predictions"][0]["estimate"] == pytest.approx(expected)

    def test_output_file(self, run):
        command = ("predict", "model", "visits.csv", "--out")
        assert run(*command, "p.csv")[:2] == (0, "")
        assert Path("p.csv").read_text() == run(*command, "-").out
        assert [run(*command, "p.csv", *force).status for force in ([], ["--force"])] == [2, 0]
        for source in ("visits.csv", "model"):
            assert "is an input" in run(*command, source, "--force").err
