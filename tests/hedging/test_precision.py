import re

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxgreeks import hedging as h
from tests.cases import KEY
from tests.hedging.test_hedging import call


def test_a_policy_and_its_gradient_ask_a_gpu_for_full_precision():
    problem = call()
    policy = h.NeuralPolicy(problem, key=KEY, width=8)
    weights, rest = eqx.partition(policy, eqx.is_inexact_array)
    state = h.State(problem.market, jnp.zeros(len(problem.prices)), KEY)
    gradient = jax.grad(lambda w: eqx.combine(w, rest)(problem, state).sum())
    products = re.findall(r"stablehlo\.dot_general.*", jax.jit(gradient).lower(weights).as_text())
    assert products and all("HIGHEST" in product for product in products)
