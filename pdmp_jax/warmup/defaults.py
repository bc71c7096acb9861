"""The rule that picks a sampler, and the shape of its basis, from a target's structure."""

from pdmp_jax.samplers.base import Sampler
from pdmp_jax.samplers.boomerang import boomerang
from pdmp_jax.samplers.bouncy_particle import bouncy_particle
from pdmp_jax.samplers.zig_zag import zig_zag
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.spike_and_slab import SoftThreshold
from pdmp_jax.targets.survey import Survey

# Above this, a product with a dense basis outweighs a cheap gradient, and warm-up is too short
# to estimate one.
_LARGEST_DENSE_BASIS = 256


def _follows_axes(target: Piecewise, facts: Survey) -> bool:
    return facts.separable and facts.aligned or isinstance(target.chart, SoftThreshold)


def default_sampler(target: Piecewise, facts: Survey) -> Sampler:
    """Zig-Zag where all follows the axes, Boomerang for a Gaussian or no surfaces, else BPS."""
    if _follows_axes(target, facts):
        return zig_zag()
    smooth = not target.num_surfaces and wants_dense_basis(target, facts)
    return boomerang() if smooth or facts.gaussian is not None else bouncy_particle()


def wants_dense_basis(target: Piecewise, facts: Survey) -> bool:
    """Whether warm-up should fit a matrix rather than scales."""
    return not _follows_axes(target, facts) and 1 < target.dimension <= _LARGEST_DENSE_BASIS
