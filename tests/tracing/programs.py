"""Random log densities, and what the rewrite must get right about each.

`python -m tests.tracing.programs 0 10000` checks that many, and prints the seeds that fail.
"""

import sys
from collections import Counter

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jax import lax

from pdmp_jax import UnsupportedOperationError
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.tracing.capture import capture
from pdmp_jax.tracing.graph import run
from pdmp_jax.tracing.program import trace
from pdmp_jax.tracing.walls import FREE

SIZE = 3
ORDINARY = [-2.0, -1.0, -0.5, 0.0, 0.0, 0.5, 1.0, 1.0, 2.0]
SPECIAL = [0.0, -0.0, np.nan, np.inf, -np.inf]
TESTS = [jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal]


def written(a):
    ref = jax.new_ref(a)
    ref[0] += a[1]
    return ref[...]


def spread(function):
    return lambda a: jnp.broadcast_to(function(a), (SIZE,)).astype(a.dtype)


# What a comparison is moved past.
PEELED = [
    *(jnp.abs, jnp.negative, jnp.sqrt, jnp.log, jnp.log1p, jnp.exp, jnp.expm1, jnp.tanh),
    *(lax.logistic, spread(jnp.max), spread(jnp.min), spread(jnp.linalg.norm)),
]
UNARY = [
    *PEELED,
    *(jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.trunc, jnp.square, jnp.sin, jnp.arcsin),
    *(jnp.sort, jnp.flip, jnp.cumsum, jnp.nan_to_num, jnp.reciprocal, lax.cummax, lax.cummin),
    *(jax.nn.relu, jax.nn.softplus, lax.stop_gradient),
    *map(spread, (jnp.argmax, jnp.argmin, jnp.argsort, jnp.sum, jnp.nanmax, special.logsumexp)),
    lambda a: jnp.clip(a, -0.5, 1.0),
    lambda a: -jnp.maximum(a, 0.0),
    lambda a: jnp.clip(a, -9, 9).astype(jnp.int32).astype(a.dtype),
    lambda a: a[jnp.argmax(a)] - a,
    lambda a: a.at[0].set(a[2]),
]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum]
RARER = [
    *(jnp.fmax, jnp.heaviside, jnp.arctan2, jnp.hypot),
    lambda a, b: lax.clamp(b, a, jnp.ones_like(a)),
    lambda a, b: lax.rem(a, jnp.round(b)),
    lambda a, b: b[lax.top_k(jnp.nan_to_num(a), SIZE)[1]],
]
# These must be compiled for each program, so few programs have one.
COMPILED = [
    lambda a, b: lax.scan(lambda c, y: (jnp.where(c > y, y, c + 1), jnp.abs(c)), a[0], b)[1],
    lambda a, b: jnp.searchsorted(jnp.sort(b), a).astype(a.dtype),
    lambda a, b: lax.cond(a[0] > b[1], lambda: jnp.abs(b), lambda: a - 1),
    lambda a, b: lax.while_loop(lambda s: jnp.abs(s[0]) < 2, lambda s: s + 1.5, a) + b,
    lambda a, b: written(a) * b,
]
UNREADABLE = [
    jnp.copysign,
    jnp.nextafter,
    lambda a, b: jnp.log(lax.complex(a, b)).imag,
    lambda a, b: a.at[np.array([0, 0, 1])].max(b),
    lambda a, b: a * jnp.linalg.slogdet(jnp.diag((a + b)[:2]) + np.eye(2)[::-1] / 3)[0],
]


class Writer:
    """Draws expressions. Each is a function of the position, and comes with its text."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.special = self.rng.choice([0.0, 0.1, 0.35])

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def number(self):
        return self.pick(SPECIAL if self.rng.random() < self.special else ORDINARY)

    def fixed(self):
        if self.rng.random() < 0.4:
            literal = self.number()
            return lambda x: jnp.full(SIZE, literal, x.dtype), repr(literal)
        data = np.array([self.number() for _ in range(SIZE)])
        return lambda x: jnp.asarray(data), str(data.tolist())

    def mask(self):
        data = self.rng.random(SIZE) < 0.5
        return lambda x: jnp.asarray(data), str(data.tolist())

    def apply(self, options, *parts):
        function = self.pick(options)
        name = getattr(function, "__name__", "<lambda>")
        if name == "<lambda>":
            name = f"line{function.__code__.co_firstlineno}#{options.index(function)}"
        text = f"{name}({', '.join(text for _, text in parts)})"
        return lambda x: function(*(part(x) for part, _ in parts)), text

    def pair(self, depth, inner):
        parts = [inner(depth), self.value(depth) if self.rng.random() < 0.4 else self.fixed()]
        return parts[:: self.pick([1, -1])]

    def value(self, depth):
        draw = self.rng.random()
        if depth <= 0 or draw < 0.1:
            matrix = self.rng.choice(ORDINARY, (SIZE, SIZE))
            if self.rng.random() < 0.6:
                return lambda x: x, "x"
            # The shift keeps a row of zeros from giving a zero whose sign follows the position.
            return lambda x: matrix @ x + 0.5, f"({matrix.tolist()} @ x + 0.5)"
        if draw < 0.45:
            return self.apply(UNARY, self.value(depth - 1))
        if draw < 0.6:
            return self.apply([jnp.where], self.truth(0), *self.pair(depth - 1, self.value))
        family = BINARY if draw < 0.9 else RARER if draw < 0.98 else UNREADABLE
        return self.apply(family, *self.pair(depth - 1, self.value))

    def peelable(self, depth):
        if depth <= 0:
            return self.value(self.pick([0, 0, 1]))
        if self.rng.random() < 0.5:
            return self.apply(PEELED, self.peelable(depth - 1))
        return self.apply(BINARY, *self.pair(depth - 1, self.peelable))

    def truth(self, depth):
        draw = self.rng.random()
        if depth <= 0 or draw < 0.5:
            return self.apply(TESTS, *self.pair(self.pick([0, 0, 1, 1, 2, 3]), self.peelable))
        if draw < 0.57:
            return self.apply([jnp.isnan, jnp.isfinite, jnp.isinf], self.value(depth))
        if draw < 0.61:
            return self.apply([jnp.equal, jnp.not_equal], self.value(depth), self.fixed())
        first = self.truth(depth - 1)
        if draw < 0.7:
            whole = [lambda t: jnp.full(SIZE, t.all()), lambda t: jnp.full(SIZE, t.any())]
            return self.apply([jnp.logical_not, *whole], first)
        if draw < 0.77:
            return self.apply([jnp.where], self.mask(), first, self.truth(depth - 1))
        second = self.mask() if self.rng.random() < 0.6 else self.truth(depth - 1)
        logic = [jnp.logical_and, jnp.logical_or, jnp.logical_xor, jnp.equal]
        return self.apply(logic, first, second)

    def term(self):
        draw, nothing = self.rng.random(), (lambda x: -jnp.inf, "-inf")
        if draw < 0.35:
            return self.value(self.pick([2, 3]))
        if draw < 0.6:
            steps = [lambda t: jnp.log(t.astype(float)), lambda t: jnp.where(t, 1.0, -0.5)]
            return self.apply(steps, self.truth(self.pick([0, 0, 1, 2])))
        cases = [self.value(1), nothing if draw < 0.85 else self.fixed()][:: self.pick([1, -1])]
        wall = self.apply([jnp.where], self.truth(1), *cases)
        if self.rng.random() < 0.3:
            return self.apply([jnp.multiply, jnp.subtract, jnp.divide], wall, self.fixed())
        if self.rng.random() < 0.3:
            return self.apply([jnp.where], self.mask(), wall, self.value(0))
        return wall

    def logdensity(self, compiled):
        term, text = self.term()
        if compiled:
            term, text = self.apply(COMPILED, (term, text), self.value(1))
        # One element alone shows what NaN or −∞ in another would hide.
        weights, index = np.array([1.0, 0.7, 1.9]), self.rng.integers(2 * SIZE)
        if index < SIZE:
            return lambda x: term(x)[index], f"{text}[{index}]"
        return lambda x: jnp.sum(term(x) * (1.0 if index == SIZE else weights)), f"sum({text})"


def same(first, second, tolerance=1e-9):
    return np.allclose(first, second, rtol=tolerance, atol=tolerance, equal_nan=True)


def saturates(logdensity, point):
    """Whether a finite number is rounded to a limit, which a moved comparison does not follow."""
    limits = {"exp": [0, np.inf], "expm1": [-1, np.inf], "tanh": [-1, 1], "logistic": [0, 1]}
    found = []

    def visit(node, args):
        results = node.bind(*args)
        if node.name in limits:
            found.append(np.any(np.isfinite(args[0]) & np.isin(results[0], limits[node.name])))
        return results

    graph, consts = capture(logdensity, point)
    run(graph, [*consts, point], visit)
    return any(found)


def uncompiled(logdensity, point):
    """A target whose work on data is done one operation at a time, which is quicker once."""
    program, original, consts = trace(lambda x: [logdensity(x)], point, plain=True)
    with jax.disable_jit():
        prepared, density = program.prepared(consts), Density(original, original.prepared(consts))
    return Piecewise(program, Layout.of(point), point.size, prepared, density, Chart())


def faults(logdensity, points, seen, wrap):
    """The ways in which the rewrite is wrong at these points. `seen` counts what was checked."""
    target = uncompiled(logdensity, points[0])
    refusal = target.program.refusal
    if refusal is not None and not isinstance(refusal, UnsupportedOperationError):
        raise refusal
    seen["refused"] += refusal is not None
    static, required = [site.required for site in target.sites], target.required()
    for site, codes in zip(target.sites, required, strict=True):
        if np.any(codes != FREE) and not site.may_be_wall:
            yield "a wall where none may be"
    exact, locate = wrap(logdensity), wrap(lambda x: target.program.locate([*target.consts, x]))
    inside = []
    for point in points:
        truth, (value, region) = float(exact(point)), locate(point)
        seen["not finite"] += not np.isfinite(truth)
        if not same(value, truth):
            if saturates(logdensity, point):
                seen["saturated"] += 1
                continue
            yield "value"
        for name, demands in (("wall", static), ("data wall", required)):
            pairs = zip(demands, map(np.asarray, region), strict=True)
            if any(np.any((codes != FREE) & (state != codes)) for codes, state in pairs):
                seen[name] += 1
                if truth > -np.inf:
                    yield name
        if np.isfinite(truth):
            inside.append((point, region))
    with jax.disable_jit(wrap is not jax.jit):
        if not same(target.density(point), truth):
            yield "density"
    if wrap is jax.jit and not same(wrap(target.locate)(point)[0], truth):
        yield "value without accidents"
    if inside:
        yield from _false_proofs(target, inside, seen, wrap)


def _false_proofs(target, inside, seen, wrap):
    (point, region), other, program = inside[0], inside[-1][1], target.program
    line = [np.asarray(point) + t * np.array([0.53, -0.91, 0.77]) for t in range(4)]
    held, read = (
        wrap(target.logdensity),
        wrap(lambda x, r: program.readings([*target.consts, x], r)),
    )

    def is_polynomial(values, degree):
        values = np.asarray(values, float)
        with np.errstate(invalid="ignore"):  # an infinite value has no degree to be wrong about
            excess = np.abs(np.diff(values, degree + 1, axis=0)) / (1 + np.abs(values).max(0))
        return not np.any(excess > 1e-9)

    differ = any(np.any(np.asarray(a) != np.asarray(b)) for a, b in zip(region, other, strict=True))
    if target.quadratic:
        seen["degree"] += 1
        values = [held(x, region) for x in line[: program.degree + 2]]
        if not is_polynomial(values, program.degree) or np.isnan(values).any():
            yield "degree"
    if program.shared_gradient and differ:
        seen["shared gradient"] += 1
        if not is_polynomial([float(held(x, region)) - float(held(x, other)) for x in line[:2]], 0):
            yield "shared gradient"
    closed = {i: s for i, s in enumerate(target.sites) if s.num_surfaces and s.degree <= 2}
    if closed:
        seen["degree of a site"] += len(closed)
        readings = [read(x, region) for x in line[: max(s.degree for s in closed.values()) + 2]]
        elsewhere = read(line[0], other) if differ else readings[0]
        for i, site in closed.items():
            if not is_polynomial([each[i].value for each in readings], site.degree):
                yield "degree of a site"
            if not site.dependent and not same(readings[0][i].value, elsewhere[i].value):
                yield "independence of a site"


def check(seed, seen, compiled=False):
    """The text of a program, and its faults."""
    writer = Writer(seed)
    logdensity, text = writer.logdensity(compiled)
    points = [jnp.asarray(point) for point in writer.rng.standard_normal((3, SIZE))]
    wrap = jax.jit if compiled else lambda function: function
    return text, sorted(set(faults(logdensity, points, seen, wrap)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    totals = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            text, found = check(seed, totals, compiled=seed % 200 == 0)
        except Exception as error:
            text, found = repr(error)[:300], ["error"]
        totals.update(["programs", *(f"FAULT {fault}" for fault in found)])
        if found:
            print(seed, found, text, flush=True)
    print(dict(totals))
