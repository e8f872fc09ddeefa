"""Evaluate a perceptron at the precision that the rest of the package computes in."""

import equinox as eqx
import jax
from jaxtyping import Array


def perceive(layers: eqx.nn.MLP, features: Array) -> Array:
    """``layers(features)``. By default a GPU would round its products to TF32's three digits."""
    with jax.default_matmul_precision("highest"):
        return layers(features)
