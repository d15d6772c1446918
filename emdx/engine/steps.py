"""The M-step for parameters that have no closed form."""

import jax
import jax.numpy as jnp


def newton_step(gradient: jax.Array, information: jax.Array) -> jax.Array:
    """One Newton step, uphill even where the objective is not concave.

    At a maximum the gradient is zero, so DM ignores how the information varies, and is that of a full M-step.
    """
    information = jax.lax.stop_gradient(information)
    unit = jnp.sqrt(jnp.abs(jnp.diagonal(information)) + 1e-12)
    values, vectors = jnp.linalg.eigh(information / unit / unit[:, None])
    return vectors @ (gradient / unit @ vectors / jnp.maximum(jnp.abs(values), 1e-12)) / unit
