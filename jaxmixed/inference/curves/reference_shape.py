"""How the measurements' spread about the mean departs from the model's, for centiles.

The model gives each row a normal score u, as if nothing were known of its subject. Where the data show that
those are not standard normal, sinh(tail × asinh((u − centre) / width) − skew) is made so (Jones and Pewsey).
The four numbers change with time, and the width also with what the covariates add to the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

KNOTS = 6
# Prior standard deviations of the centre, the log width, the skew and the log tail.
OVERALL = np.array([0.3, 0.3, 0.4, 0.25])
AT_A_KNOT = np.array([0.2, 0.2, 0.2, 0.08])
BY_COVARIATES = np.array([0.1, 0.3, 0.1, 0])
FARTHEST = 7.0  # in the fit, so that no row decides


@dataclass(frozen=True, eq=False)
class ReferenceShape:
    knots: np.ndarray  # times of evenly spaced ranks
    coef: np.ndarray  # (KNOTS + 1, 4): of each bump, and last for a standard deviation of shift

    def normal(self, scores: np.ndarray, times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        centre, width, skew, tail = (_design(self.knots, times, shifts) @ self.coef).T
        return np.sinh(np.exp(tail) * np.arcsinh((scores - centre) * np.exp(-width)) - skew)

    def scores(self, normal: np.ndarray | float, times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        centre, width, skew, tail = (_design(self.knots, times, shifts) @ self.coef).T
        return centre + np.exp(width) * np.sinh((np.arcsinh(normal) + skew) * np.exp(-tail))


def _design(knots: np.ndarray, times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Overlapping bumps in the rank of the time, and the shift."""
    rank = np.interp(times, knots, np.linspace(0, 1, len(knots)))
    bumps = np.exp(-(((rank[:, None] - np.linspace(0, 1, KNOTS)) * (KNOTS - 1)) ** 2) / 0.7)
    return np.column_stack([bumps / bumps.sum(axis=1, keepdims=True), np.clip(shifts, -3, 3)])


def _misfit(scores: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus each row's log density, and its gradient in the row's four numbers."""
    centre, width, skew, tail = numbers.T
    x = (scores - centre) * np.exp(-width)
    bent = np.exp(tail) * np.arcsinh(x)
    y = np.clip(bent - skew, -20, 20)
    in_y = np.sinh(y) * np.cosh(y) - np.tanh(y)
    in_x = in_y * np.exp(tail) / np.hypot(1, x) + x / (1 + x**2)
    value = np.sinh(y) ** 2 / 2 - np.log(np.cosh(y)) - tail + width + np.log1p(x**2) / 2
    return value, np.column_stack([-in_x * np.exp(-width), 1 - in_x * x, -in_y, in_y * bent - 1])


def fitted_shape(
    scores: np.ndarray, times: np.ndarray, shifts: np.ndarray, subject: np.ndarray, periodic: bool
) -> tuple[ReferenceShape, float]:
    """The shape, and its gain over the model's own as a share of what a Bayes factor charges for it."""
    from scipy.optimize import minimize

    knots, scores = np.unique(np.quantile(times, np.linspace(0, 1, 21))), np.clip(scores, -FARTHEST, FARTHEST)
    # The coefficients are prior[j] @ standard normals, for each of the four numbers.
    each = np.eye(KNOTS + 1, KNOTS)
    each[KNOTS - 1] = each[0] if periodic else each[KNOTS - 1]
    overall, shift = np.arange(KNOTS + 1) < KNOTS, np.arange(KNOTS + 1) == KNOTS
    prior = np.array(
        [
            np.column_stack([a * overall, b * each, c * shift])
            for a, b, c in zip(OVERALL, AT_A_KNOT, BY_COVARIATES, strict=True)
        ]
    )
    design = _design(knots, times, shifts) @ prior

    def cost(standard: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
        value, gradients = _misfit(scores, (design @ standard.reshape(4, -1, 1))[..., 0].T)
        gradient = weight * (gradients.T[:, None] @ design).ravel() + standard
        return weight * value.sum() + standard @ standard / 2, gradient

    def row_gradients(standard: np.ndarray) -> np.ndarray:
        gradients = _misfit(scores, (design @ standard.reshape(4, -1, 1))[..., 0].T)[1]
        return np.hstack(list(gradients.T[..., None] * design))

    # A subject's rows are alike, so each counts for less than a row. The sums by subject say how much.
    null = np.zeros(4 * prior.shape[-1])
    gradients = row_gradients(
        rough := minimize(cost, null, (min(1.0, 3 * (subject.max() + 1) / len(scores)),), "BFGS", True).x
    )
    gradients -= gradients.mean(axis=0)
    by_subject = np.array([np.bincount(subject, column) for column in gradients.T])
    weight = min(1.0, np.sum(gradients**2) / max(np.sum(by_subject**2), 1e-300))
    best = minimize(cost, rough, (weight,), "BFGS", True)
    gradients = row_gradients(best.x)
    charge = np.linalg.slogdet(np.eye(len(null)) + weight * gradients.T @ gradients)[1] / 2
    shape = ReferenceShape(knots, (prior @ best.x.reshape(4, -1, 1))[..., 0].T)
    return shape, float((cost(null, weight)[0] - best.fun) / charge)
