"""The state of the kernel, as `MCMC` keeps it for one chain or for several."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array
from numpyro.util import is_prng_key

from pdmp_jax.integrations.numpyro.calls import current_call
from pdmp_jax.kernels.state import Info, State
from pdmp_jax.xla.loops import light_jit

_STUCK = 25  # equal draws in a row, after which a chain counts as diverging


class _Fields(NamedTuple):
    z: dict[str, Array]
    potential_energy: Array
    diverging: Array  # a flight diverged, or the chain is stuck or has failed
    status: Array
    info: Info
    chain: State
    tuning: Any  # this and `prepared` are common to all chains
    rng_key: PRNGKey
    i: Any = 0  # the iteration, which is negative during NumPyro's warm-up
    stay: Any = 0  # for how many iterations the chain has not moved
    prepared: Any = None  # the `saved` state to resume, and a checksum of its data, `edition`
    tape: Any = None  # the draws that are made already


class PDMPState(_Fields):
    """Any field, such as `"info.num_events"`, can be one of `MCMC.run`'s `extra_fields`."""

    def _replace(self, **changes: Any) -> "PDMPState":
        # `MCMC.run` gives a warmed-up state its new key this way, and tells the kernel nothing.
        if set(changes) != {"rng_key"}:
            return super()._replace(**changes)
        state, call = super()._replace(**changes, tape=None), current_call(depth=2)
        continued = call and getattr(call.mcmc.sampler, "_continued", None)
        return continued(call, state) if continued else state

    @classmethod
    def of(cls, chain: State, info: Info, rng_key: PRNGKey, i: Any, stay: Any) -> "PDMPState":
        """A state with none of the common fields, and no tape."""
        diverging = (chain.status != 0) | (stay >= _STUCK) | (info.num_divergences > 0)
        shown = chain.position, -chain.logdensity, diverging, chain.status, info
        return cls(*shown, chain, None, rng_key, i, stay)

    def own(self) -> "PDMPState":
        """Without the common fields, so that every leaf has the axis of chains, if there is one."""
        return self._replace(tuning=None, prepared=None)

    def sharing(self, other: "PDMPState") -> "PDMPState":
        """With the common fields of another."""
        return self._replace(tuning=other.tuning, prepared=other.prepared)

    def picked(self, chain: Any) -> "PDMPState":
        """One of several chains."""
        return _picked(self.own(), chain).sharing(self)

    def as_given(self, keys: Array, shared: bool = True) -> "PDMPState":
        """Chains in the shape of the keys. Unless `shared`, each has the common fields too."""
        if is_prng_key(keys):
            return self.picked(0)
        if shared:
            return self
        common = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(keys), *np.shape(leaf))),
            (self.tuning, self.prepared),
        )
        return self._replace(tuning=common[0], prepared=common[1])


@light_jit
def _picked(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@dataclass(frozen=True)
class _Structure:
    """Named by pickles of version 0.2.0."""

    tree: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Prepared:
    """Named by pickles of version 0.2.0. A state that holds one warms up again."""

    structure: _Structure = field(metadata={"static": True})
    arrays: list[Any]
    edition: Any
