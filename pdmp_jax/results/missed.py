"""Warnings of mass that a search has found and the draws lack."""

import numpy as np

from pdmp_jax.exploration.necks import funnel_in, shortening

_LEAST_SHARE, _LEAST_DRAWS = 0.005, 20
_LEAST_NECK = 0.01  # the error of that estimate is some tenths of this
_MARKED = 3.0  # the narrowing from which a funnel explains poor mixing
_SHORTER = 1.4  # and the shortening of moves, which reaches 1.2 on a normal law by chance


def _is_missed(share: float, count: int) -> bool:
    """Whether a share of the mass matters, and is too much for so many draws to miss by chance."""
    return share > max(_LEAST_SHARE, _LEAST_DRAWS / count)


def from_scan(names: list[str], found: np.ndarray, count: int, tempered: bool) -> list[str]:
    """A warning of the mass that `scanned` has found."""
    axis, share, place = found
    if not _is_missed(share, count):
        return []
    remedy = "use `tempering=True`, and leave out any `sampler` that you chose"
    return [
        f"There is mass that the draws miss: about {share:.1%} along {names[int(axis)]}, as at "
        f"{place:.3g}. If that is a pole, sample the logarithm of the distance to it. For a spike "
        f"at zero, use `spike_and_slab`. Otherwise {'start a chain there' if tempered else remedy}."
    ]


def from_barrier(names: list[str], found: np.ndarray) -> list[str]:
    """A warning of the jump that `barrier` has found."""
    axis, share, place = found
    if not share:
        return []
    return [
        f"The draws press against a jump near {names[int(axis)]}={place:.3g} and seldom cross it, "
        "so the weight of the region beyond is barely known. If it holds mass, use "
        "`tempering=True`. If it is meant as a wall, return -jnp.inf there."
    ]


def from_funnel(names: list[str], flat: np.ndarray, found: np.ndarray, is_slow: bool) -> list[str]:
    """A warning of mass that `neck` has found; or, for draws that mix poorly, of a funnel."""
    axis, share, place = found
    if share > _LEAST_NECK and _is_missed(share, flat[..., 0].size):
        evidence = f"{names[int(axis)]}, and miss about {share:.1%} of the mass, beyond {place:.3g}"
    elif (
        is_slow
        and (funnel := funnel_in(flat)).narrowing > _MARKED
        and shortening(flat, funnel) > _SHORTER
    ):
        evidence = f"{names[funnel.axis]}, by {funnel.narrowing:.0f} times, and may miss its neck"
    else:
        return []
    return [
        f"The draws form a funnel that narrows with {evidence}. If that is the scale of some "
        "effects, write them in the non-centred form, θ = μ + τη; or centred, if they are so now."
    ]
