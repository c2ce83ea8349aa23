"""The arrays that describe a fit's uncertainty, to and from the file. They are most of a small model's."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmixed.core.vech import vech_size
from jaxmixed.estimation.fitted.parts import DRAWN, MeanErrors, VarianceErrors
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.averages import marginal_of
from jaxmixed.inference.curves.correction import for_means, group_errors, mean_errors, variance_errors
from jaxmixed.inference.curves.curves import root_for_averages, used_by_averages
from jaxmixed.model.model import Model
from jaxmixed.storage.archive import Archive
from jaxmixed.stored import LARGEST_COUNT, flag, require

# With no more rows than this in the file, the correction is computed from them again when it is needed.
FEW_ROWS = 10_000
POOLED = ("correction/pooled", "correction/within_pooled")


def n_variances(model: Model) -> int:
    """The entries of each level's vech, and one for the noise or the dispersion, estimated or not."""
    return sum(vech_size(level.size) for level in model.levels) + 1


def write_correction(fit: Fitted, subjects: bool, means: bool, arrays: dict[str, Any]) -> bool | str:
    """Adds its arrays, with `means` also those for the mean. Returns the document's entry."""
    few = subjects and fit.data is not None and fit.data.n_obs == fit.description.n_obs <= FEW_ROWS
    if few and not fit.is_drawn:
        return "from rows"
    if fit.model.has_free_groups:
        for code, (errors, of_mean) in enumerate(group_errors(fit)):
            own = {} if errors is None else _arrays_of(errors, of_mean)
            arrays |= {f"groups/{code}/{name}": array for name, array in own.items()}
        return False
    if (errors := variance_errors(fit := for_means(fit))) is None:
        return False
    means &= subjects or not fit.means.empirical  # the subjects' own errors are saved in their place
    arrays |= _arrays_of(errors, mean_errors(fit) if means else None)
    return True


def _arrays_of(errors: VarianceErrors, of_mean: MeanErrors | None) -> dict[str, Any]:
    arrays = {f"correction/{name}": getattr(errors, name) for name in ("sd", "axes", "stretch", "shortfall")}
    if of_mean is not None:
        arrays["correction/mean_excess"] = of_mean.excess
        arrays["correction/mean_slopes"] = of_mean.derivatives
        arrays["correction/mean_share"] = of_mean.share
        arrays |= dict(zip(POOLED, of_mean.pooled, strict=False))
    return arrays


def read_group_corrections(
    document: dict[str, Any], archive: Archive, model: Model
) -> tuple[tuple[VarianceErrors | None, MeanErrors | None], ...]:
    """The `of_groups` of a `RowSummaries`."""
    if document["correction"] == "from rows" or not model.has_free_groups:
        return ()
    folders = (archive.within(f"groups/{code}") for code in range(model.n_sets))
    return tuple(
        _read_errors(own, model, not _is_drawn(document)) if own.has("correction/sd") else (None, None)
        for own in folders
    )


def read_correction(
    document: dict[str, Any], archive: Archive, model: Model, means: bool
) -> tuple[VarianceErrors | None, MeanErrors | None] | None:
    """The `correction` of a `RowSummaries`."""
    if document["correction"] == "from rows":
        return None
    if not flag(document, "correction"):
        return None, None
    empirical = document.get("means", {}).get("empirical") and document["subjects"] is None
    return _read_errors(archive, model, means and not empirical and not _is_drawn(document))


def _is_drawn(document: dict[str, Any]) -> bool:
    """Draws have no correction for the mean: their spread is whole in `mean_root`."""
    return bool(document["convergence"]["method"] == DRAWN)


def _read_errors(archive: Archive, model: Model, means: bool) -> tuple[VarianceErrors, MeanErrors | None]:
    q, r = model.mean.size, n_variances(model)
    shortfall = archive.array("correction/shortfall", r)
    if archive.has("correction/root"):  # formats 1 and 2
        errors, means = VarianceErrors.of(archive.array("correction/root", r, r), shortfall, r), True
    else:
        axes = archive.array("correction/axes", r, range(r + 1))
        sd, stretch = archive.array("correction/sd", r), archive.array("correction/stretch", axes.shape[1])
        require((sd >= 0).all() and (stretch >= 0).all(), "values in the correction")
        errors = VarianceErrors(sd, axes, stretch, shortfall)
    if not means:
        return errors, None
    derivatives = archive.optional("correction/mean_slopes", range(0, r + 1, r), q, q)
    pooled = tuple(
        archive.array(name, range(1, LARGEST_COUNT), level.size, q)
        for name, level in zip(POOLED, model.levels if derivatives is None else (), strict=False)
    )
    share = archive.array("correction/mean_share", q, q) if model.has_free_groups else None
    return errors, MeanErrors(archive.array("correction/mean_excess", q, q), pooled, derivatives, share)


def write_joint_root(fit: Fitted, means: bool, arrays: dict[str, Any]) -> None:
    """Adds its first q columns unless they are `mean_root`, and with `means` the rest that averages use."""
    if (root := fit.estimates.joint_root) is None:
        return
    q = fit.model.mean.size
    if not np.array_equal(root[:q, :q], fit.estimates.mean_root):
        arrays["joint/given_variances"] = root[:q, :q]
    if means and marginal_of(fit) is None and (compact := root_for_averages(fit)) is not None:
        arrays["joint/rest"] = compact[used_by_averages(fit.model), q:]


def read_joint_root(archive: Archive, model: Model, mean_root: np.ndarray) -> np.ndarray | None:
    q, p = model.mean.size, model.mean.size + n_variances(model)
    if not (archive.has("joint/given_variances") or archive.has("joint/rest")):
        return archive.optional("joint_root", p, range(q, p + 1))  # as format 2 has it
    used, given = used_by_averages(model), archive.optional("joint/given_variances", q, q)
    rest = archive.optional("joint/rest", int(used.sum()), range(p + 1))
    root = np.zeros((p, q if rest is None else q + rest.shape[1]))
    root[:q, :q], root[used, q:] = mean_root if given is None else given, rest
    return root
