"""A subject named by several columns is the subject that one joined column would name."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmixed as jm
from jaxmixed.cli import main

PARTS = ["group", "id"]
MODEL = dict(mean_basis=5, random_basis=4, varying="group")
FLAGS = ["--mean-basis", "5", "--random-basis", "4", "--varying", "group"]


def study():
    data = jm.datasets.paper_simulation(n=18)
    code = data["subject"] - data["subject"].min()
    return data.assign(subject=code, group=np.where(code < 9, "a", "b"), id=code % 9 + 1)


@cache
def fits():
    return jm.fit(study(), subject=PARTS, **MODEL), jm.fit(study(), **MODEL)


def test_fit_and_tables_by_subject():
    fit, joined = fits()
    assert (fit.n_subjects, fit.loglik) == (18, joined.loglik)
    for table_of in (
        lambda f: f.random_coef,
        lambda f: f.components(2).scores,
        lambda f: f.scores(study(), 2),
        lambda f: f.influence(),
    ):
        assert table_of(fit).index.names == PARTS
        assert_allclose(table_of(fit).loc[("b", 2)], table_of(joined).loc[10])


def test_select_and_smooth():
    assert jm.select(study(), subject=tuple(PARTS), **MODEL).best.loglik == pytest.approx(fits()[0].loglik)
    assert jm.smooth(study(), subject=PARTS).n_subjects == 18


@pytest.mark.parametrize("subjects", [True, False])
def test_predict_after_saving(tmp_path, subjects):
    fit, joined = fits()
    fit.save(tmp_path / "model", subjects=subjects)
    loaded, new = jm.load(tmp_path / "model"), study().iloc[::7]
    table = loaded.predict(new.assign(id=new["id"].astype(str)), None if subjects else study())
    assert list(table)[:3] == [*PARTS, "time"]
    assert set(table["source"]) == {"fit" if subjects else "history"}
    assert_allclose(table["estimate"], joined.predict(new)["estimate"])


def test_rows_that_name_no_known_subject():
    fit, time = fits()[0], study()["time"].median()
    assert fit.predict({"group": "a", "id": 99, "time": time})["source"].tolist() == ["mean"]
    assert fit.predict({"group": "a", "time": time})["source"].tolist() == ["mean"]
    with pytest.raises(jm.DataError, match="no column 'group'"):
        fit.predict({"id": 1, "time": time})


def test_time_since_each_first_visit():
    data = study().assign(time=lambda d: d["time"] + d["subject"])
    fit, joined = (jm.fit(data, subject=s, since_first=True, **MODEL) for s in (PARTS, "subject"))
    assert_allclose(
        fit.predict(data, data.iloc[:20])["estimate"], joined.predict(data, data.iloc[:20])["estimate"]
    )


def test_simulate_and_bootstrap():
    fit, joined = fits()
    assert_allclose(fit.simulate(seed=1)["value"], joined.simulate(seed=1)["value"])
    assert fit.simulate(seed=1)[PARTS].equals(study()[PARTS])
    design = {"group": "b", "time": study()["time"][:3].to_numpy()}
    for table in (fit.simulate(n_subjects=30, seed=1), fit.simulate(design, n_subjects=30, seed=1)):
        assert len(table.groupby(PARTS)) == 30 and set(table["group"]) <= {"a", "b"}
    first, second = (
        f.bootstrap(lambda r: r.random_coef.shape[0] * r.noise_var, 3, kind="subject") for f in fits()
    )
    assert str(first) == str(second)


def test_plots_name_each_part():
    for subjects in (("b", 2), [("b", 2)]):
        assert fits()[0].plot_subjects(subjects).flat[0].get_title().replace("\n", " ") == "group b, id 2"


def test_missing_parts_and_bad_lists():
    data = study()
    with pytest.warns(jm.FitWarning, match=r"Dropped 1 row.*1 in 'id'"):
        assert (
            jm.fit(data.assign(id=data["id"].mask(data.index == 0)), subject=PARTS, **MODEL).n_subjects == 18
        )
    for subject, message in [([], "column's name"), (["id", "id"], "one role"), (["id", "time"], "one role")]:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(data, subject=subject, **MODEL)


def test_wide_table():
    long = jm.from_wide(io.StringIO("group,id,0,7\na,01,1,2\nb,01,3,4\n"), subject=PARTS, keep=["group"])
    assert long.iloc[2].to_dict() == {"group": "b", "id": "01", "time": 0, "value": 3}


def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study().drop(columns="subject").to_csv("study.csv", index=False)
    for words, n_subjects in [
        (["study.csv", "--subject", *PARTS, "--out", "results"], 18),
        (["--subject", *PARTS, "study.csv"], 18),
        (["--subject", "id", "study.csv"], 9),
    ]:
        assert main(["fit", *words, *FLAGS, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["n_subjects"] == n_subjects
    for name in ("fitted", "scores", "subject_curves"):
        assert len(pd.read_csv(f"results/{name}.csv").groupby(PARTS)) == 18
    study().query("subject == 0").assign(group="b", id=77).to_csv("new.csv", index=False)
    assert main(["predict", "results", "new.csv", "--out", "out.csv"]) == 0
    assert pd.read_csv("out.csv").iloc[0][[*PARTS, "source"]].tolist() == ["b", 77, "history"]
    assert main(["fit", "--subject", "id", *FLAGS]) == 2
    assert "required: FILE" in capsys.readouterr().err
