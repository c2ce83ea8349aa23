"""Pure JAX functions over pytrees, to `jit`, `grad` and `vmap`. Use them inside `jax.enable_x64(True)`."""

from jaxmixed.core.compressed import Compressed, compress
from jaxmixed.core.em import em_step, random_effects
from jaxmixed.core.implicit import maximize
from jaxmixed.core.likelihood import gls, information, log_likelihood, restricted_log_likelihood
from jaxmixed.core.nested import Nested, compress_nested, integrate_within
from jaxmixed.core.params import NestedParams, Params, from_vector, to_vector
from jaxmixed.core.subject import subject_log_likelihood, subject_posterior

__all__ = [
    "Compressed",
    "Nested",
    "NestedParams",
    "Params",
    "compress",
    "compress_nested",
    "em_step",
    "from_vector",
    "gls",
    "information",
    "integrate_within",
    "log_likelihood",
    "maximize",
    "random_effects",
    "restricted_log_likelihood",
    "subject_log_likelihood",
    "subject_posterior",
    "to_vector",
]
