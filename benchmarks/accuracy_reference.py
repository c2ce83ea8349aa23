"""`smooth` on the five reference sets: error at held-out rows, against face and fdapace."""

import numpy as np
import pandas as pd
from markdown_table import print_table
from reference_data import FOLDER, NAMES, reference_table

import jaxmixed as jm

# Held-out RMSE on the reference folds of face 0.1-8 (face.sparse) and fdapace 0.6.0 (FPCA), with defaults.
PEER_ERRORS = {
    "cd4": {"face": 268.3, "fdapace": 267.6},
    "bone": {"face": 0.04514, "fdapace": 0.04274},
    "pbcseq": {"face": 0.4305, "fdapace": 0.4306},
    "chickweight": {"face": 6.311, "fdapace": 6.870},
    "growth": {"face": 0.9268, "fdapace": 1.416},
}


def scores(name):
    """Pooled over folds 1 to 5."""
    rows, folds = reference_table(name), pd.read_csv(FOLDER / "folds" / f"{name}.csv").fold
    domain, errors, covered = (rows.time.min(), rows.time.max()), [], []
    for fold in range(1, 6):
        train, new = rows[folds != fold], rows[folds == fold]
        predicted = jm.smooth(train, domain=domain).predict(new, interval="observation")
        errors.append(predicted.estimate - new.value)
        covered.append(new.value.between(predicted.lower, predicted.upper))
    error, peers = np.sqrt(np.mean(pd.concat(errors) ** 2)), PEER_ERRORS[name]
    return peers | {
        "smooth": error,
        "ratio": error / min(peers.values()),
        "coverage": pd.concat(covered).mean(),
    }


def print_reference(options):
    names = [name for name in options.only or NAMES if name in NAMES]
    table = pd.DataFrame(map(scores, names), pd.Index(names, name="data"))
    print_table(
        table, dict.fromkeys(["smooth", "face", "fdapace"], ".4g") | {"ratio": ".2f", "coverage": ".1%"}
    )
    print(f"Geometric mean of the ratios to the better peer: {np.exp(np.log(table.ratio).mean()):.3f}.\n")
