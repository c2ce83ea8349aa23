"""`jaxmixed demo`: the paper's simulation, where the true curves are known."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

import jaxmixed as jm
from jaxmixed import checks
from jaxmixed.api.summary import WIDTH
from jaxmixed.reporting.report.findings import Findings

NEXT_STEPS = """Next:
  jaxmixed demo --out demo-results        the same, with plots in an HTML report
  jaxmixed smooth FILE --subject S --time T --value V --out results        your own data"""


def run_demo(options: dict[str, Any], warned: list[str]) -> tuple[Findings, str]:
    """The selection, and the story of it for a newcomer."""
    n = checks.integer("--n", options.get("n", 100), 2, 1_000_000)
    data = jm.datasets.paper_simulation(n, checks.integer("--seed", options.get("seed", 0), 0))
    selection = jm.select(data)
    best, truth = selection.best, data["truth"].to_numpy()
    curves = best.predict(data)
    raw, fitted = (np.sqrt(np.mean((column - truth) ** 2)) for column in (data["value"], curves["estimate"]))
    covered = np.mean((curves["lower"] <= truth) & (truth <= curves["upper"]))
    opening = (
        f"Simulated {n:,} subjects as in Matsui's paper. Each has a smooth curve of its own round a common "
        f"mean, measured with noise at {len(data) // n} times. jaxmixed saw only the noisy measurements. It "
        f"fitted {len(selection.table)} models, from stiff to flexible, and chose the one that best balances "
        "fit against complexity."
    )
    closeness = (
        "How close is it to the truth?\n"
        f"  Basis sizes         {best.mean_basis} for the mean and {best.random_basis} for subjects; "
        "the simulation used 5 and 8\n"
        f"  Raw measurements    {raw:.3f} from the true curves (root mean square)\n"
        f"  Fitted curves       {fitted:.3f} from the true curves: {raw / fitted:.1f} times closer\n"
        f"  95% intervals       hold the true value at {covered:.1%} of the points"
    )
    accuracy = {"rmse_measurements": raw, "rmse_curves": fitted, "coverage": covered}
    text = "\n\n".join([textwrap.fill(opening, WIDTH), selection.summary(), closeness, NEXT_STEPS])
    return Findings(selection, warned, accuracy), text
