"""What can be tested of a term whose coefficients depend on which redundant columns were left out."""

from __future__ import annotations

import numpy as np

from jaxmixed.data.formula.redundancy import Redundancy
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.profiles import NEGLIGIBLE, encoding_of
from jaxmixed.model.design import MeanDesign


def term_contrasts(fit: Fitted, name: str) -> np.ndarray:
    """(l, q): the estimable contrasts of β that say a term is zero. Usually they are its coefficients.

    A factor in which another is nested is compared at the average of each group's own levels of that one.
    """
    design, encoding = fit.model.mean, encoding_of(fit)
    assert encoding is not None
    contrasts, nested = np.eye(design.size)[design.term_positions[name]], _nested_terms(fit, name)
    if nested:
        contrasts = contrasts + _of_own_levels(fit, name, nested)
    others = [each for each in encoding.left_out if each.term.name not in (name, *nested)]
    null = np.hstack([design.null_space, *(_directions(design, each) for each in others)])
    moved = contrasts @ null
    moved[np.abs(moved) <= NEGLIGIBLE * np.abs(contrasts) @ np.abs(null)] = 0
    if not (moved := moved[:, moved.any(axis=0)]).size:
        return contrasts
    left, sizes, _ = np.linalg.svd(moved / np.linalg.norm(moved, axis=0))
    return left[:, np.sum(sizes > NEGLIGIBLE) :].T @ contrasts


def inestimable_coefficients(fit: Fitted) -> np.ndarray:
    """Those whose value depends on which redundant column was left out, or on a group's missed visit."""
    design, encoding = fit.model.mean, encoding_of(fit)
    left_out = encoding.left_out if encoding else ()
    null = np.hstack([design.null_space, *(_directions(design, each) for each in left_out)])
    return np.count_nonzero(null, axis=1) > 0


def _directions(design: MeanDesign, redundancy: Redundancy) -> np.ndarray:
    """(q, k): the β that give a term's redundant columns. A term that is out altogether has none."""
    if not redundancy.term.dropped:
        return np.zeros((design.size, 0))
    return _in_beta(design, np.array(redundancy.relations)[:, :-1], redundancy.varying)


def _in_beta(design: MeanDesign, columns: np.ndarray, varying: bool) -> np.ndarray:
    """Rows of coefficients of 1 and the encoded columns, as directions of β: constant, or in any shape."""
    shapes = np.eye(design.basis.size) if varying else np.array([design.onset or design.basis.constant])
    constants = np.repeat(columns[:, design.n_curves :], len(shapes), axis=0)
    return np.hstack([np.kron(columns[:, : design.n_curves], shapes), constants]).T


def _nested_terms(fit: Fitted, name: str) -> list[str]:
    """If a term is a factor, the terms that add only factors nested in it."""
    design, encoding = fit.model.mean, encoding_of(fit)
    assert encoding is not None
    own = encoding.columns_of(name)
    if encoding.cells is None or len(own) > 1:
        return []
    children = {child for child, parents in encoding.cells.nesting if own <= set(parents)}
    sources = {term: encoding.columns_of(term) - own for term in design.term_positions}
    found = [term for term, columns in sources.items() if columns and columns <= children]
    # A constant effect cannot stand for the average of curves.
    return found if name in encoding.varying_terms else [t for t in found if t not in encoding.varying_terms]


def _of_own_levels(fit: Fitted, name: str, nested: list[str]) -> np.ndarray:
    """What the nested terms' averages in each group add to the coefficients of a factor, (l, q)."""
    design, encoding = fit.model.mean, encoding_of(fit)
    assert encoding is not None
    (factor,), v = encoding.columns_of(name), design.n_curves - 1

    def places(term: str) -> list[int]:
        return [
            *encoding.varying_terms.get(term, ()),
            *(v + k for k in encoding.constant_terms.get(term, ())),
        ]

    rows = np.vstack([encoding.profile({factor: level}, "equal")[0] for level in encoding.levels[factor]])
    steps, of_nested = rows[1:] - rows[0], [k for term in nested for k in places(term)]
    shares = np.zeros((len(places(name)), rows.shape[1]))
    shares[:, of_nested] = np.linalg.pinv(steps[:, places(name)]) @ steps[:, of_nested]
    shares = np.pad(shares, ((0, 0), (1, 0)))
    level, size, added = np.array(design.onset or design.basis.constant), design.basis.size, []
    for place, own in zip(places(name), shares, strict=True):
        curves, constants = own[None, : v + 1], own[v + 1 :]
        if place < v:
            added.append(np.hstack([np.kron(curves, np.eye(size)), np.outer(level, constants)]))
        else:
            added.append(np.append(np.zeros(size * (v + 1)), constants)[None])
    return np.vstack(added)
