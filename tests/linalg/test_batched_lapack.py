"""Two batches of LAPACK calls at once can wait for each other for ever on two cores."""

import re

import jax
import jax.numpy as jnp

from jaxdeim.linalg.subspace import dominant_subspace


def test_the_gradient_of_subspaces_has_one_batch_of_eigenproblems_on_a_cpu():
    def total(grams):
        return (jax.vmap(lambda gram: dominant_subspace(gram, 2)[0])(grams) ** 4).sum()

    traced = jax.jit(jax.grad(total)).trace(jnp.ones((7, 5, 5)))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert len(re.findall(r"custom_call @lapack_.syevd.*: \(tensor<7x5x5x", text)) == 1
