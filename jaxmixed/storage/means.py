"""A fit's `Means`, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmixed.estimation.fitted.independent import units_of
from jaxmixed.estimation.fitted.marginal_design import marginal_design
from jaxmixed.estimation.fitted.means import EmpiricalErrors, Marginal, Means, Units
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import marginal_of
from jaxmixed.inference.curves.gross_errors import coef_with_errors
from jaxmixed.inference.curves.mean_errors import subjects_errors
from jaxmixed.model.limits import MAX_MEAN_COLUMNS
from jaxmixed.storage.archive import Archive
from jaxmixed.stored import LARGEST_COUNT, count, flag, require

MATRICES = ("meat", "pooled", "expected", "alone", "excess", "remainder")


def write_means(fit: Fitted, with_rows: bool, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
    """Adds the arrays, and returns the document's entry. What the saved rows can give again is left out."""
    units, average = units_of(fit), marginal_of(fit)
    arrays |= {"means/between": units.between, "means/with_errors": coef_with_errors(fit)}
    if not (with_rows and fit.data and fit.data.n_obs == fit.description.n_obs):
        _write_errors(subjects_errors(fit), "means/errors", arrays)
    if average is not None:
        arrays |= {
            f"means/average/{name}": getattr(average, name) for name in ("coef", "root", "with_errors")
        }
        _write_errors(average.errors, "means/average/errors", arrays)
    return {"empirical": fit.means.empirical, "marginal": fit.means.marginal, "df": max(units.df, 0)}


def _write_errors(errors: EmpiricalErrors | None, folder: str, arrays: dict[str, np.ndarray | None]) -> None:
    if errors is not None:
        arrays |= {
            f"{folder}/{name}": getattr(errors, name) for name in ("axes", "seen", "components", *MATRICES)
        }


def read_means(stored: dict[str, Any] | None, archive: Archive, fit: Fitted) -> Means:
    """Formats 1 and 2 have no entry. Their errors are the model's, and their averages of normal subjects."""
    if stored is None:
        return Means(marginal=False)
    archive, q, average = archive.within("means"), fit.model.mean.size, None
    if (own := archive.within("average")).has("coef"):
        size = marginal_design(fit).size
        root = own.array("root", size, range(size, 10 * MAX_MEAN_COLUMNS))
        errors = _read_errors(own.within("errors"), root.shape[1])
        average = Marginal(own.array("coef", size), root, errors, own.optional("with_errors", size))
    units = Units(count(stored, "df", 0, fit.description.n_subjects), archive.array("between", q, kind="b"))
    of_mean = _read_errors(own, q) if (own := archive.within("errors")).has("seen") else None
    empirical = flag(stored, "empirical")
    require(of_mean is not None or not empirical or fit.data is not None, "errors of the means")
    return Means(
        empirical, flag(stored, "marginal"), of_mean, units, average, archive.optional("with_errors", q)
    )


def _read_errors(archive: Archive, q: int) -> EmpiricalErrors:
    d = len(seen := archive.array("seen", range(1, q + 1)))
    matrices = {name: archive.array(name, d, d) for name in MATRICES}
    components = archive.array("components", range(LARGEST_COUNT), d, d)
    return EmpiricalErrors(archive.array("axes", q, d), seen, components=components, **matrices)
