"""`smooth` on simulated studies, against the true curves at the visits and between them."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from markdown_table import print_table
from peers import PEERS, joined_dots, peer_predictions
from simulated_studies import DESIGNS, NOISES, simulated_study

import jaxmixed as jm

SOUND = ("even", "proportional")  # the noises under which there is nothing to warn of
FORMATS = {"studies": ".0f"} | dict.fromkeys(["smooth", "worst", *PEERS], ".2f")
FORMATS |= {"coverage": ".1%", "least": ".0%", "fits that warn": ".0%"}


def studies(options):
    designs = [name for name in options.only or DESIGNS if name in DESIGNS]
    seeds = range(options.first_seed, options.first_seed + options.repeats)
    return {key: simulated_study(*key) for key in product(designs, NOISES, seeds)}


def run_peers(options):
    return peer_predictions(list(studies(options).values()), options.cache)


def scores(study, peers):
    """Errors are over that of joining the dots, which is spared the typos."""
    rows, truth = study
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jm.FitWarning)
        fit = jm.smooth(rows[["subject", "time", "value"]])
    curves, listed = fit.predict(truth), rows.index.isin(fit.outliers().index)
    estimates = peers.assign(
        smooth=curves.estimate, dots=joined_dots(rows.assign(value=rows.intended), truth)
    )
    errors = np.sqrt(np.square(estimates.sub(truth.truth, axis=0)).mean())
    return (errors / errors.dots).to_dict() | {
        "coverage": truth.truth.between(curves.lower, curves.upper).mean(),
        "warned": any(issubclass(warning.category, jm.FitWarning) for warning in caught),
        "rows": len(rows),
        "listed": listed.sum(),
        "typos": rows.typo.sum(),
        "typos_listed": (listed & rows.typo).sum(),
    }


def summary(found):
    return found[["smooth", *PEERS]].median().to_dict() | {
        "studies": len(found),
        "worst": found.smooth.max(),
        "coverage": found.coverage.mean(),
        "least": found.coverage.min(),
        "fits that warn": found.warned.mean(),
    }


def print_simulated(options):
    cases = studies(options)
    found = pd.DataFrame(
        map(scores, cases.values(), run_peers(options)),
        pd.MultiIndex.from_tuples(cases, names=["design", "noise", "seed"]),
    )
    for factor in ("design", "noise"):
        parts = dict(list(found.groupby(factor, sort=False))) | {"all": found}
        print_table(pd.DataFrame(map(summary, parts.values()), pd.Index(parts, name=factor)), FORMATS)
    print("Errors are medians over the studies, as ratios to joining the dots.")
    print(f"Fits that failed: {', '.join(f'{peer} {found[peer].isna().sum()}' for peer in PEERS)}.")
    sound, total = found[found.index.isin(SOUND, "noise")], found.sum()
    print(
        f"With even or proportional noise, {sound.warned.sum()} of {len(sound)} fits warn, and "
        f"{sound.listed.sum()} of {sound.rows.sum():,} rows are listed as outliers."
    )
    print(f"Of {total.typos:.0f} tenfold typos, {total.typos_listed / total.typos:.1%} are listed.\n")
