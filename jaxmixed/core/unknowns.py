"""A user's pytree of parameters, sorted into what `maximize` moves in different ways, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.checks import as_numbers, is_traced
from jaxmixed.core.params import Array, NestedParams, Params, vech
from jaxmixed.core.theta import Theta, theta_blocks
from jaxmixed.core.vech import vech_positions, vech_size
from jaxmixed.errors import DataError


class Unknowns(NamedTuple):
    """Numbers that are free, such as β and the user's own; covariance matrices; and noise variances."""

    free: Array
    covs: tuple[Array, ...]
    noise_vars: Array

    @property
    def layout(self) -> Theta:
        n_covs = tuple(vech_size(len(cov)) for cov in self.covs)
        return theta_blocks(len(self.free), n_covs, len(self.noise_vars))

    @property
    def vector(self) -> Array:
        return jnp.concatenate([self.free, *map(vech, self.covs), self.noise_vars])

    def like(self, vector: Array) -> Unknowns:
        """The inverse of `vector`, in these shapes."""
        layout = self.layout
        covs = (vector[at][vech_positions(len(cov))] for at, cov in zip(layout.covs, self.covs, strict=True))
        return Unknowns(vector[layout.mean], tuple(covs), vector[layout.noise])


def _is_params(node: Any) -> bool:
    return isinstance(node, Params | NestedParams)


class Packing:
    """How a pytree holds its unknowns: in any number of `Params` and `NestedParams`, and in other arrays.

    Attributes:
        start: The tree's own `Unknowns`.
        ranks: The largest rank of each covariance. `rank` limits every Γ, and no Δ.
        noises: For each covariance, the position of the σ² that belongs with it.
    """

    def __init__(self, tree: Any, rank: int | None) -> None:
        named, self._tree = jax.tree.flatten_with_path(tree, is_leaf=_is_params)
        self._nodes = [_checked(f"start{jax.tree_util.keystr(path)}", node) for path, node in named]
        free, covs, ranks, noises = [jnp.zeros(0)], [], [], []
        noise_vars: list[Array] = []
        for node in self._nodes:
            free.append(jnp.ravel(node.mean_coef if _is_params(node) else node))
            for group in np.ndindex(node.noise_var.shape) if _is_params(node) else ():
                for level, cov in enumerate(node[1:-1]):
                    covs.append(jnp.asarray(cov[group]))
                    ranks.append(_checked_rank(None if level else rank, cov.shape[-1]))
                    noises.append(len(noise_vars))
                noise_vars.append(node.noise_var[group])
        self.start = Unknowns(jnp.concatenate(free), tuple(covs), jnp.array(noise_vars, np.float64))
        self.ranks, self.noises = tuple(ranks), tuple(noises)
        if not self.start.layout.size:
            raise DataError("start holds no parameters.")
        if rank is not None and not covs:
            raise DataError("rank limits Γ, but start holds no Params or NestedParams.")

    def unpack(self, point: Unknowns) -> Any:
        """The user's tree with these values."""
        nodes, n_free, n_covs, n_noises = [], 0, 0, 0
        for node in self._nodes:
            like = node.mean_coef if _is_params(node) else node
            own = point.free[n_free : (n_free := n_free + like.size)].reshape(like.shape)
            if _is_params(node):
                levels, groups = len(node) - 2, node.noise_var.size
                covs = point.covs[n_covs : (n_covs := n_covs + levels * groups)]
                noise_vars = point.noise_vars[n_noises : (n_noises := n_noises + groups)]
                parts = own, *(jnp.stack(covs[level::levels]) for level in range(levels)), noise_vars
                own = node._make(part.reshape(old.shape) for part, old in zip(parts, node, strict=True))
            nodes.append(own)
        return jax.tree.unflatten(self._tree, nodes)


def _checked(name: str, node: Any) -> Any:
    """A leaf of the tree, or its parameters, as arrays."""
    if not _is_params(node):
        array = as_numbers(name, node)
        if not is_traced(array) and not np.isfinite(np.asarray(array)).all():
            raise DataError(f"{name} holds a missing or infinite value.")
        return array
    node = node._make(
        _checked(f"{name}.{field}", part) for field, part in zip(node._fields, node, strict=True)
    )
    shapes = mean, *covs, groups = tuple(part.shape for part in node)
    if (
        len(mean) != 1
        or len(groups) > 1
        or any(not all(cov) or cov != groups + (cov or (0,))[-1:] * 2 for cov in covs)
    ):
        raise DataError(
            f"{name} needs a β of shape (q,), square covariances and one σ², or those of each group along a "
            f"first axis; it has shapes {shapes}."
        )
    if not is_traced(node.noise_var) and np.any(np.asarray(node.noise_var) <= 0):
        raise DataError(f"{name}.noise_var must be positive.")
    return node


def _checked_rank(rank: int | None, size: int) -> int:
    if rank is not None and not (isinstance(rank, int | np.integer) and 1 <= rank <= size):
        raise DataError(f"rank must be a fixed whole number from 1 to {size}; got {rank!r}.")
    return size if rank is None else int(rank)
