import io
import json
from pathlib import Path

import nested_cases
import numpy as np
import pandas as pd
import pytest
from presentation_cases import SIZE_FLAGS, grouped_fit, study

import jaxmixed as jm

DRUG, CONTROL = {"arm": "drug"}, {"arm": "control"}


@pytest.mark.parametrize(
    "words, ask",
    [
        ("contrast --groups arm --times -1 3", lambda fit: fit.contrast("arm", times=[-1, 3])),
        (
            "contrast --groups arm --control drug --over -1 5 --summary area",
            lambda fit: fit.contrast(CONTROL, DRUG, over=(-1, 5), summary="area"),
        ),
        (
            "contrast --first arm=drug age=40 --second arm=control age=30 --times 2 --robust",
            lambda fit: fit.contrast(DRUG | {"age": 40}, CONTROL | {"age": 30}, [2], robust=True),
        ),
        ("means --by arm --at age=30 --times 2", lambda fit: fit.group_means("arm", [2], at={"age": 30})),
        (
            "features peak area --over 0 7 --seed 2",
            lambda fit: fit.features(["peak", "area"], over=(0, 7), seed=2),
        ),
        ("features --history study.csv --threshold 6", lambda fit: fit.features(threshold=6)),
        ("features --by arm --derivative 1", lambda fit: fit.mean_features(by="arm", derivative=1)),
        (
            "centiles --by arm --times 1 2 --probabilities 0.1",
            lambda fit: fit.centiles([1, 2], [0.1], by="arm"),
        ),
        ("z-scores study.csv", lambda fit: fit.z_scores(study())),
    ],
)
def test_the_commands_give_pythons_tables(run, words, ask):
    grouped_fit().save("model")
    command, *rest = words.split()
    outcome, expected = run(command, "model", *rest), ask(grouped_fit()).select_dtypes("number")
    assert outcome.status == 0, outcome.err
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(outcome.out))[list(expected)], expected, rtol=1e-5, atol=1e-6
    )
    (rows,) = (
        entry
        for entry in json.loads(run(command, "model", *rest, "--json").out).values()
        if isinstance(entry, list) and entry and isinstance(entry[0], dict)
    )
    assert len(rows) == len(expected)


def test_a_chart_is_written_and_not_overwritten(run):
    grouped_fit().save("model")
    words = "centiles", "model", "--by", "arm", "--chart", "chart.png"
    assert run(*words).status == 0 and Path("chart.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in run(*words).err


def test_two_levels_from_a_file_to_its_answers(run, no_pictures):
    nested_cases.days(10, fewest_rows=4).to_csv("days.csv", index=False)
    assert run("fit", "days.csv", "--within", "day", *SIZE_FLAGS, "--out", "out").status == 0
    fit = jm.load("out/model.jaxmixed")
    np.testing.assert_allclose(
        pd.read_csv("out/variance_shares.csv").share, fit.variance_shares().share, atol=1e-6
    )
    assert len(pd.read_csv("out/within_scores.csv")) == fit.n_within
    areas = pd.read_csv(io.StringIO(run("features", "out", "area", "--within").out))
    np.testing.assert_allclose(areas.estimate, fit.features("area", within=True).estimate, atol=1e-6)
    people = pd.read_csv(io.StringIO(run("predict", "out", "days.csv", "--no-within").out))
    np.testing.assert_allclose(
        people.estimate, fit.predict(pd.read_csv("days.csv"), within=False).estimate, atol=1e-6
    )


@pytest.mark.parametrize(
    "words, message",
    [
        ("contrast model --control drug", "--groups"),
        ("contrast model --first arm=x --second arm=drug", "'x'"),
        ("features model --mean --within", "subjects' features"),
        ("features model crossing_time", "--threshold"),
        ("centiles model --chart chart.txt", ".png"),
        ("z-scores model absent.csv", "absent.csv"),
    ],
)
def test_refusals(run, words, message):
    grouped_fit().save("model")
    status, out, err = run(*words.split())
    assert (status, out) == (2, "") and message in err
