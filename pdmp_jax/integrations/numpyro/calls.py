"""What a kernel can learn of the call to `MCMC.run` that drives it.

`MCMCKernel` shows a kernel one chain at a time, and tells it neither how many draws are wanted nor
that a warmed-up state is given new data. So the arguments of `run` are read from the stack, by
their public names, and the length of its loop from where it keeps that. Whatever is not as expected
here gives `None`, and the kernel then gets by on `MCMCKernel` alone.
"""

import inspect
from typing import Any, NamedTuple

from jax import Array
from numpyro.infer import MCMC

from pdmp_jax.xla.loops import is_traced, outside_transformations

_ARGUMENTS = ("self", "rng_key", "init_params", "args", "kwargs")
_SETTINGS = ("sampler", "num_chains", "num_warmup", "num_samples", "thinning", "chain_method")


class Call(NamedTuple):
    """One call of `MCMC.run`.

    Attributes:
        keys: One key for a single chain, or else one for each.
        span: The first iteration of NumPyro's loop that it may keep, and their number in all.
    """

    mcmc: Any
    keys: Array
    init_params: Any
    args: Any
    kwargs: Any
    span: tuple[int, int]

    @property
    def is_concrete(self) -> bool:
        """Whether the call is outside every JAX transformation but NumPyro's own over chains."""
        own_pmap = self.mcmc.chain_method == "parallel" and self.mcmc.num_chains > 1
        return not is_traced(self[1:5]) and (own_pmap or outside_transformations())

    def iterations(self) -> tuple[int, int]:
        """The iterations of NumPyro's loop before the first that it keeps, and the draws kept."""
        kept, rest = divmod(self.span[1] - self.span[0], self.mcmc.thinning)
        return self.span[0] + rest, kept


def current_call(depth: int = 1000) -> Call | None:
    """The nearest call of `MCMC.run`, among so many frames above this function's."""
    run = getattr(MCMC.run, "__code__", None)
    # A warmed-up state hears of a new run only through its `_replace`.
    if run is None or "_replace" not in run.co_names:
        return None
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not run and depth:
        frame, depth = frame.f_back, depth - 1
    if frame is None or frame.f_code is not run:
        return None
    try:
        own = [frame.f_locals[name] for name in _ARGUMENTS]
        # The loop obeys these, even if `num_warmup` or `num_samples` has been set since.
        loop = own[0]._collection_params
        call = Call._make([*own, (loop["lower"], loop["upper"])])
    except (KeyError, AttributeError):
        return None
    return call if all(hasattr(call.mcmc, name) for name in _SETTINGS) else None
