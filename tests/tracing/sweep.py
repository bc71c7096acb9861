"""The rewrite of each public function of JAX, and of each distribution of NumPyro.

`python -m tests.tracing.sweep` checks them all, and prints those that fail.
"""

import inspect
import sys
import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import jax.scipy.special
import jax.scipy.stats
import numpy as np

from pdmp_jax import UnsupportedOperationError
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.target import as_piecewise
from pdmp_jax.tracing.walls import FREE

SIZE = 4
# These touch files or settings, or give memory that was never written.
LEFT_OUT = {"load", "save", "savez", "fromfile", "set_printoptions", "printoptions", "empty_like"}
A, B = np.array([1.5, 2.0, 0.7, 3.0]), np.array([0.4, 1.0, 2.5, 0.9])
# The ways to call a function. It is checked in the first that fits it, and the first with data.
CALLS = [
    [
        lambda x: (x,),
        lambda x: (x, x[::-1] + 0.3),
        lambda x: (x.reshape(2, 2),),
        lambda x: (x.reshape(2, 2), x[:2]),
        lambda x: (x, x[::-1] + 0.3, jnp.roll(x, 1) + 1.1),
        lambda x: (x, 2),
        lambda x: (2, x),
        lambda x: ([x, x[::-1]],),
    ],
    [
        lambda x: (x, A),
        lambda x: (x, A, B),
        lambda x: (x, B, A, A),
        lambda x: (A, B, A + 2, x),
    ],
]


def functions():
    """Each public function, by name."""
    stats = [m for m in vars(jax.scipy.stats).values() if inspect.ismodule(m)]
    modules = [jnp, jnp.linalg, jnp.fft, jax.nn, jax.scipy.special, jax.scipy.stats, *stats]
    found = {}
    for module in modules:
        for name, function in sorted(vars(module).items()):
            public = not name.startswith("_") and name not in LEFT_OUT
            fresh = not any(function is other for other in found.values())
            if public and callable(function) and not inspect.isclass(function) and fresh:
                found[f"{module.__name__}.{name}"] = function
    return found


def distributions():
    """Each distribution's log density, as a function of its parameters and then its value."""
    import numpyro.distributions as dist

    def of(kind):
        return lambda *args: kind(*args[1:], validate_args=True).log_prob(args[0])

    return {
        f"numpyro.{name}": of(kind)
        for name, kind in sorted(vars(dist).items())
        if inspect.isclass(kind) and issubclass(kind, dist.Distribution)
    }


def numpyro_calls():
    """The value moves and the parameters are data, and then the other way round."""
    matrix, counts = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1, 0, 1, 1])

    def square(x):
        return x.reshape(2, 2) @ x.reshape(2, 2).T

    values = [
        *(lambda x, n=n: (x, *(B / 3, A, A + 2, A + 3)[:n]) for n in (4, 3, 2, 1, 0)),
        lambda x: (x[:2], A[:2], matrix),
        lambda x: (square(x), 3.0, matrix),
        lambda x: (square(x), 2, 1.5),
    ]
    parameters = [
        lambda x, n=n, seen=seen: (seen, *(x, x[::-1] + 1.3, x + 2, x + 3)[:n])
        for seen in (counts, B / 3)
        for n in (4, 3, 2, 1)
    ]
    parameters += [lambda x: (A[:2], x[:2], square(x)), lambda x: (counts, x, 3)]
    return [values, parameters]


def as_logdensity(function, call):
    """One number from all that a function returns, in which no two elements cancel."""

    def logdensity(x):
        total = jnp.zeros(())
        for leaf in jax.tree.leaves(function(*call(x))):
            leaf = jnp.asarray(leaf).ravel()
            real = leaf.real + 0.37 * leaf.imag if jnp.iscomplexobj(leaf) else leaf
            total += jnp.sum(real * np.sqrt(2.0 + np.arange(leaf.size)))
        return total

    return logdensity


def usable(function, families):
    """For each family of calls, the first log density that JAX can trace."""
    for calls in families:
        for call in calls:
            logdensity = as_logdensity(function, call)
            try:
                jax.eval_shape(logdensity, np.zeros(SIZE))
            except Exception:
                continue
            yield logdensity
            break


def segments():
    """Starts and steps, in the ranges where functions tend to be defined, and across zero."""
    rng, ranges = np.random.default_rng(0), [(-3, 3), (-1, 1), (0, 1), (0.05, 0.3), (1, 6)]
    ends = np.concatenate([rng.uniform(*limits, (2, 4, SIZE)) for limits in ranges], axis=1)
    return ends[0], ends[1] - ends[0]


def faults(logdensity, seen):
    """The ways in which the rewrite of a function is wrong."""
    target = as_piecewise(logdensity, Layout.of(np.zeros(SIZE)))
    if refusal := target.program.refusal:
        if not isinstance(refusal, UnsupportedOperationError):
            raise refusal
        seen["refused"] += 1
        return
    seen["with sites" if target.num_surfaces else "smooth"] += 1
    required = target.required()

    @jax.jit
    @jax.vmap
    def at(x):
        value, region = target.locate(x)
        beyond = [jnp.any((r != FREE) & (r != s)) for r, s in zip(required, region, strict=True)]
        states = jnp.concatenate([x[:0], *(state.ravel() for state in region)])
        return logdensity(x), value, jnp.any(jnp.array(beyond, bool)), states

    def along(times):
        found = at((starts[:, None] + times[..., None] * steps[:, None]).reshape(-1, SIZE))
        return [np.asarray(part).reshape(*times.shape, *part.shape[1:]) for part in found]

    starts, steps = segments()
    grid, rows = np.linspace(0, 1, 65), np.arange(len(starts))
    times = np.tile(grid, (len(starts), 1))
    exact, value, beyond, states = along(times)
    if not np.allclose(value, exact, rtol=1e-7, atol=1e-9, equal_nan=True):
        yield "value"
    if np.any(beyond & (exact > -np.inf)):
        yield "wall"
    if target.quadratic and not target.sites:
        bend = np.abs(np.diff(exact, target.program.degree + 1))
        if np.any(bend > 1e-6 * (1 + np.abs(exact).max())):
            yield "degree"

    # Close in on the roughest place that lies within one region. A jump keeps its size as the
    # scale falls; a kink or a cusp shrinks, and a pole changes, if only as a logarithm does.
    sizes = []
    for _ in range(7):
        inside = np.all(np.diff(states, axis=1) == 0, axis=-1)
        rough = np.where(inside[:, 1:] & inside[:, :-1], np.abs(np.diff(exact, 2)), 0)
        rough = np.where(np.isfinite(rough), rough, 0)
        worst = rough.argmax(axis=1)
        sizes.append(rough[rows, worst])
        level = np.abs(exact[rows, worst])
        low, high = times[rows, worst], times[rows, worst + 2]
        times = low[:, None] + grid * (high - low)[:, None]
        exact, _, _, states = along(times)
    steady = (np.abs(sizes[-1] - sizes[-3]) < 1e-3 * sizes[-1]) & (sizes[-1] > 1e-4 * (1 + level))
    if steady.any():
        yield "jump"


def check(name, function, seen):
    """The faults of a function, in each way that it can be called."""
    families = numpyro_calls() if name.startswith("numpyro") else CALLS
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = list(usable(function, families))
        seen["called" if found else "not called"] += 1
        return sorted({fault for logdensity in found for fault in faults(logdensity, seen)})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    totals = Counter()
    for name, function in {**functions(), **distributions()}.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            before = totals["refused"]
            try:
                found = check(name, function, totals)
            except Exception as error:
                found = [repr(error)[:200]]
            totals["FAULTS"] += bool(found)
            if found or totals["refused"] > before:
                print(name, found or "is refused", flush=True)
    print(dict(totals))
