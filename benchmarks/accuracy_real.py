"""`smooth` on real studies: its error over the peers' at held-out rows, and how far its curves stray."""

import numpy as np
import pandas as pd
from markdown_table import print_table
from peers import PEERS, joined_dots, peer_predictions
from real_studies import STUDIES, TASKS, real_study

import jaxmixed as jm

RATIOS = [f"{task} / {peer}" for task in TASKS for peer in PEERS] + ["visit / dots"]


def splits(rows, task):
    return [(rows[~held_out], rows[held_out]) for held_out in TASKS[task](rows)]


def run_peers(options):
    studies = [real_study(name) for name in options.only or STUDIES if name in STUDIES]
    peer_predictions(
        [pair for rows in studies for task in TASKS for pair in splits(rows, task)], options.cache
    )


def error_ratio(ours, theirs, values):
    """Of root mean squared errors, on the rows for which the peer has an answer."""
    answered = theirs.notna()
    return np.sqrt(np.mean((ours - values)[answered] ** 2) / np.mean((theirs - values)[answered] ** 2))


def stray(rows):
    """How far any curve leaves the range of the values during its subject's follow-up, over that range."""
    spans = rows.groupby("subject").time.agg(["min", "max"])
    times = np.linspace(spans["min"], spans["max"], 100, axis=1)
    grid = pd.DataFrame({"subject": spans.index.repeat(100), "time": times.ravel()})
    curves, (low, high) = jm.smooth(rows).predict(grid).estimate, rows.value.agg(["min", "max"])
    return max(0, low - curves.min(), curves.max() - high) / (high - low)


def scores(rows, cache):
    found, covered = {"subjects": rows.subject.nunique(), "stray": stray(rows)}, []
    domain = rows.time.min(), rows.time.max()
    for task in TASKS:
        pairs = splits(rows, task)
        values = pd.concat([new.value for _, new in pairs], ignore_index=True)
        ours = pd.concat(
            [jm.smooth(train, domain=domain).predict(new, interval="observation") for train, new in pairs],
            ignore_index=True,
        )
        rivals = pd.concat(peer_predictions(pairs, cache), ignore_index=True)
        if task == "visit":
            rivals["dots"] = np.concatenate([joined_dots(*pair) for pair in pairs])
        for name, theirs in rivals.items():
            found[f"{task} / {name}"] = error_ratio(ours.estimate, theirs, values)
        covered.append(values.between(ours.lower, ours.upper))
    return found | {"coverage": pd.concat(covered).mean()}


def print_real(options):
    run_peers(options)
    names = [name for name in options.only or STUDIES if name in STUDIES]
    table = pd.DataFrame([scores(real_study(name), options.cache) for name in names], names)
    overall = {"coverage": table.coverage.mean(), "stray": table.stray.max()}
    table.loc["all"] = pd.Series(np.exp(np.log(table[RATIOS]).mean()).to_dict() | overall)
    formats = {"subjects": ".0f"} | dict.fromkeys(RATIOS, ".2f") | {"coverage": ".0%", "stray": ".2f"}
    print_table(table.rename_axis("study"), formats)
    print("The last row has the geometric mean of each ratio, the mean coverage and the largest stray.\n")
