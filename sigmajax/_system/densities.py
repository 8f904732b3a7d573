"""The densities of a row's entries, and the walk over them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._xla import branch, vary_together
from sigmajax.noise._continuous import Censored
from sigmajax.noise._density import Density
from sigmajax.rules._integrand import FEW


class Densities(NamedTuple):
    """The models of a row's d entries: one for all, or one each."""

    models: tuple[Density, ...]
    d: int

    @classmethod
    def of(cls, models: tuple[Density | None, ...], variances: Array) -> "Densities":
        """With a Gaussian of its variance for each entry whose model is None."""
        far = np.full(1, np.inf, variances.dtype)
        filled = (m or Censored(variances[j : j + 1], -far, far) for j, m in enumerate(models))
        return cls(tuple(filled), len(variances))

    def scan(
        self, step: Callable[..., tuple[Any, Any]], carry: Any, *vectors: Any
    ) -> tuple[Any, Any]:
        """Scan `step(carry, model, *scalars)` over the entries of pytrees that lead with d."""
        if len(self.models) > FEW:
            return self._scan_by_kind(step, carry, vectors)
        size, stacks = self.d // len(self.models), []
        for i, model in enumerate(self.models):

            def one(carry: Any, entry: Any, model: Density = model) -> tuple[Any, Any]:
                return step(carry, replace(model, **entry[0]), *entry[1])

            own = jax.tree.map(lambda x, i=i: x[i * size : (i + 1) * size], vectors)
            if size > 1:
                return lax.scan(one, vary_together((own, carry))[1], (model.numbers(), own))
            carry, result = one(carry, jax.tree.map(lambda x: x[0], (model.numbers(), own)))
            stacks.append(result)
        return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *stacks)

    def _scan_by_kind(self, step: Callable[..., Any], carry: Any, vectors: Any) -> Any:
        """One loop, with a branch for each kind of model, so that each is compiled once."""
        keys = [type(m) if m.numbers().keys() == m.arguments().keys() else m for m in self.models]
        kinds = {key: self.models[keys.index(key)] for key in dict.fromkeys(keys)}

        def numbers_of(kind: Any) -> Any:
            each = (m if k == kind else kinds[kind] for k, m in zip(keys, self.models, strict=True))
            return jax.tree.map(lambda *x: jnp.concatenate(x), *(m.numbers() for m in each))

        def one(carry: Any, entry: Any) -> Any:
            which, numbers, own = entry
            models = (replace(m, **x) for m, x in zip(kinds.values(), numbers, strict=True))
            return lax.switch(which, [partial(step, carry, model, *own) for model in models])

        rows = np.array(list(map(list(kinds).index, keys))), list(map(numbers_of, kinds)), vectors
        return lax.scan(one, vary_together((vectors, carry))[1], rows)

    def map(self, function: Callable[..., Any], *vectors: Any) -> Any:
        """`function(model, *scalars)` for each entry."""
        return self.scan(lambda _, *entry: (None, function(*entry)), None, *vectors)[1]

    def where_observed(
        self, function: Callable[..., Array], y: Array, observed: Array, *vectors: Any
    ) -> Array:
        """`function(model, y, *scalars)` for each entry: 0 if missing, and NaN if not valid."""

        def one(model: Density, y: Array, observed: Array, *scalars: Any) -> Any:
            def value() -> Any:
                valid = model.is_valid() & model.accepts(y)
                return jax.tree.map(
                    lambda x: jnp.where(valid, x, jnp.nan), function(model, y, *scalars)
                )

            return branch(observed, value, lambda: jnp.zeros_like(y))

        return self.map(one, y, observed, *vectors)
