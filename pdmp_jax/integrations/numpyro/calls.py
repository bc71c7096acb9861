"""What a kernel can learn of the call to `MCMC.run` that drives it.

`MCMCKernel` shows a kernel one chain at a time, and tells it neither how many draws are wanted nor
that a warmed-up state is given new data. So the arguments of `run` and `warmup` are read from the
stack, by their public names. Whatever is not as expected here gives `None`, and the kernel then
gets by on `MCMCKernel` alone.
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
        warms: Whether `MCMC.warmup` made the call.
        collects_warmup: Whether it did so with `collect_warmup`.
    """

    mcmc: Any
    keys: Array
    init_params: Any
    args: Any
    kwargs: Any
    warms: bool
    collects_warmup: bool

    @property
    def is_concrete(self) -> bool:
        """Whether the call is outside every JAX transformation but NumPyro's own over chains."""
        own_pmap = self.mcmc.chain_method == "parallel" and self.mcmc.num_chains > 1
        return not is_traced(self[1:5]) and (own_pmap or outside_transformations())

    def iterations(self, warmed: bool) -> tuple[int, int]:
        """The iterations of NumPyro's loop before the first that it keeps, and the draws kept."""
        mcmc = self.mcmc
        idle = 0 if warmed or self.collects_warmup else mcmc.num_warmup
        kept = mcmc.num_warmup * self.collects_warmup if self.warms else mcmc.num_samples
        return idle + kept % mcmc.thinning, kept // mcmc.thinning


def current_call(depth: int = 1000) -> Call | None:
    """The nearest call of `MCMC.run`, among so many frames above this function's."""
    run, warmup = (getattr(method, "__code__", None) for method in (MCMC.run, MCMC.warmup))
    # A warmed-up state hears of a new run only through its `_replace`.
    if run is None or warmup is None or "_replace" not in run.co_names:
        return None
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not run and depth:
        frame, depth = frame.f_back, depth - 1
    if frame is None or frame.f_code is not run or frame.f_back is None:
        return None
    own, outer = frame.f_locals, frame.f_back
    warms = outer.f_code is warmup
    if not warms and outer.f_code.co_filename == run.co_filename:  # which may set any length
        return None
    try:
        collects = warms and bool(outer.f_locals["collect_warmup"])
        call = Call._make([*(own[name] for name in _ARGUMENTS), warms, collects])
    except KeyError:
        return None
    return call if all(hasattr(call.mcmc, name) for name in _SETTINGS) else None
