"""Random small densities, whose exact draws every transition must leave exact.

`python -m tests.kernels.generated 0 2000` checks that range of seeds. Twenty seeds in a row
share a formula, and so their compiled code, and differ in its numbers. A new move joins `WAYS`.
"""

import sys
from collections import Counter
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax import boundary, velocity
from pdmp_jax.kernels.gibbs_planning import make_gibbs, untuned_gibbs
from pdmp_jax.kernels.ladder import Rungs, make_ladder
from pdmp_jax.kernels.rungs import Replicas
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.kernels.tempered_transitions import TemperedTransitions
from pdmp_jax.targets.blocks import blocks_with
from pdmp_jax.targets.stand_in import bounds_of
from pdmp_jax.targets.structure import Structure
from pdmp_jax.xla.loops import fast_key
from tests.helpers import SHIFT

FAMILY = 20
# Each seed makes hundreds of comparisons. So a small run only names suspects, and a run on ten
# times as many fresh draws has to confirm one.
CHAINS, SUSPECT, CONFIRMED = 2000, 3.3, 4.5


class Writer:
    """Writes the formula of a log density of `x`, whose numbers are the entries of `c`."""

    def __init__(self, seed):
        self.rng, self.used = np.random.default_rng(seed), 0
        self.size = int(self.rng.integers(2, 6))
        self.surfaces = []
        for _ in range(self.rng.integers(2, 5)):
            self.surfaces += self.surface()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]()

    def number(self):
        self.used += 1
        return f"c[{self.used - 1}]"

    def linear(self):
        self.used += self.size
        return f"(x * c[{self.used - self.size}:{self.used}]).sum(-1)"

    def surface(self):
        a, b = (f"x[..., {i}]" for i in self.rng.choice(self.size, 2, replace=False))
        level = self.number()
        return self.pick(
            lambda: [f"({a} > {level})"],
            lambda: [f"({a} < {level})"],
            lambda: [f"({self.linear()} > {level})"],
            lambda: [f"({self.linear()} > {level})"],
            lambda: [f"(xp.abs({a} - {b}) < 1.2 + {level})"],
            lambda: [f"(xp.maximum({a}, {b}) > {level})"],
            lambda: [f"(({a} - {level}) ** 2 + {b} ** 2 < 1.5)"],
            lambda: [f"({a} * {b} > {level} / 2)"],
            lambda: [f"({a} / {b} > {level})"],
            lambda: [f"({b} > xp.sin(2 * {a}) + {level})"],
            lambda: [f"({b} > xp.sin(2 * {a}) + {level})"],
            lambda: [f"(xp.floor({a} + {level}) == 0)"],
            # One plane twice, once in a form that has no closed-form hit time.
            lambda: [f"({a} > {level})", f"(({a} - {level}) * (1 + {b} ** 2) > 0)"],
        )

    def condition(self, depth=1):
        def part():
            return self.condition(depth - 1)

        if depth < 0:
            return self.rng.choice(self.surfaces)
        if depth == 0:
            return "~" * int(self.rng.random() < 0.3) + part()
        return self.pick(
            part,
            lambda: f"({part()} & {part()})",
            lambda: f"({part()} | {part()})",
            lambda: f"({part()} | {part()})",
            lambda: f"xp.where({part()}, {part()}, {part()})",
            lambda: f"({self.count()} >= {self.rng.integers(1, 3)})",
        )

    def count(self):
        return f"xp.stack([{', '.join(self.surfaces)}]).sum(0)"

    def term(self):
        a = f"x[..., {self.rng.integers(self.size)}]"
        return self.pick(
            lambda: f"1.5 * {self.number()} * {self.condition()}",
            lambda: f"1.5 * {self.number()} * {self.condition(2)}",
            lambda: f"{self.number()} * {self.count()}",
            lambda: f"xp.where({self.condition()}, {self.number()} * {a}, -{a} ** 2 / 4)",
            lambda: f"-xp.abs({self.linear()})",
            lambda: f"xp.cos({self.linear()}) / 2",
        )

    def formula(self):
        flat = self.rng.random() < 0.2
        terms = ["0.0" if flat else "-(x**2).sum(-1) / 2"]
        terms += [self.term() for _ in range(self.rng.integers(3))]
        walls = ["(xp.abs(x) < 1.6).all(-1)"] * flat
        walls += [f"(x[..., 0] > {self.number()} / 2 - 1)"] * (self.rng.random() < 0.4)
        walls += [self.condition()] * (self.rng.random() < 0.8 or len(terms) == 1)
        value = " + ".join(terms)
        return f"xp.where({' & '.join(walls)}, {value}, -xp.inf)" if walls else value


class Case:
    """A target with its exact draws, and the settings of a reference that fits it poorly."""

    def __init__(self, formula, surfaces, numbers, size, seed):
        self.formula, self.surfaces, self.numbers, self.size = formula, surfaces, numbers, size
        self.seed, self.rng = seed, np.random.default_rng([seed, SHIFT])
        self.center = 0.3 * self.rng.standard_normal(size)
        self.scales = self.rng.uniform(0.6, 1.3, size)
        self.basis = stats.special_ortho_group.rvs(size, random_state=self.rng) * self.scales
        self.wide = stats.multivariate_t(np.zeros(size), 1.0, df=4, seed=self.rng)
        self.options = {"chain_method": "vectorized" if seed // FAMILY % 5 == 4 else None}
        self.target = pdmp.from_logdensity(partial(self.value, xp=jnp), jnp.zeros(size))
        self._pool = np.zeros((0, size)), np.zeros(0), np.zeros(0)

    @classmethod
    def numbered(cls, seed):
        """The case of a seed. Formulas and numbers that leave hardly any support are passed."""
        probes = np.random.default_rng(0).standard_normal((1000, 5))

        def fitting_numbers(rng):
            for numbers in rng.uniform(-1, 1, (50, writer.used)):
                values = eval(formula, {"x": probes[:, : writer.size], "c": numbers, "xp": np})
                if np.mean(np.isfinite(values)) > 0.15:
                    yield numbers

        for attempt in range(100):
            writer = Writer([seed // FAMILY, attempt])
            formula = writer.formula()
            if len(list(fitting_numbers(np.random.default_rng(0)))) > 20:
                numbers = next(fitting_numbers(np.random.default_rng(seed)))
                return cls(formula, writer.surfaces, numbers, writer.size, seed)
        raise AssertionError("No formula has a support.")

    def value(self, x, xp=np, formula=None):
        return eval(formula or self.formula, {"x": x, "c": xp.asarray(self.numbers), "xp": xp})

    def draws(self, count, tempered=lambda x, target, wide: target):
        """Draws by rejection from a Student-t law, under the highest ratio that a pool shows."""
        while True:
            x, target, wide = self._pool
            with np.errstate(all="ignore"):
                ratios = np.where(target > -np.inf, tempered(x, target, wide) - wide, -np.inf)
            levels = np.max(ratios, initial=-np.inf) - self.rng.exponential(size=len(x))
            if len(found := x[ratios > levels]) >= count:
                return found[self.rng.choice(len(found), count, replace=False)]
            # Rounded first, or float32 could put a start onto a wall.
            x = self.wide.rvs(max(len(x), 20 * count)).astype(jnp.zeros(()).dtype).astype(float)
            more = x, self.value(x), self.wide.logpdf(x)
            self._pool = tuple(map(np.concatenate, zip(self._pool, more, strict=True)))

    def afresh(self):
        self._pool = tuple(part[:0] for part in self._pool)

    def features(self, x):
        x = np.asarray(x, float)
        sides = [self.value(x, formula=surface) for surface in self.surfaces]
        level = np.nan_to_num(self.value(x), neginf=-10)
        return np.column_stack([np.tanh(x), np.minimum(x**2, 9), *sides, np.maximum(level, -20)])

    def key(self):
        return jax.random.key(self.rng.integers(2**30))


def flown(case, count, sampler, **options):
    """Exact draws, and where two steps of a sampler take them."""
    starts = jnp.asarray(case.draws(count))
    options |= {"num_chains": count, "num_draws": 2, "num_warmup": 0, "per_chain_start": True}
    options |= {"step_time": 2.4, "check": False, "diagnose": False, **case.options}
    result = pdmp.sample(case.key(), case.target, starts, sampler=sampler, **options)
    return [(starts, result.draws[:, -1])]


def flights(
    process=None,
    frequency=1,
    basis="dense",
    warped=False,
    low_rank=False,
    max_events=10**6,
    **settings,
):
    def way(case, count):
        bases = {"dense": case.basis, "diagonal": np.diag(case.scales)}
        bases["triangular"] = np.linalg.cholesky(case.basis @ case.basis.T)
        sampler = replace(
            pdmp.adjusted(process and process(case), flight_time=1.2, **settings),
            basis=bases[basis],
            center=case.center,
            frequency=frequency,
            warped=np.full(case.size, warped),
        )
        if low_rank:
            sampler = replace(sampler, directions=case.basis[:2], stretches=np.array([0.5, 1.7]))
        return flown(case, count, sampler, max_events=max_events)

    return way


def named(case):
    """Each family takes one of the paper's processes and kernels, in turn."""
    processes = [
        partial(pdmp.bouncy_particle, boundary=boundary.resample),
        pdmp.zig_zag,
        partial(pdmp.bouncy_particle, law=velocity.sphere, refresh_rate=1.0),
        partial(pdmp.coordinate, boundary=boundary.metropolis(2)),
        pdmp.boomerang,
        pdmp.coordinate,
        pdmp.bouncy_particle,
    ]
    return processes[case.seed // FAMILY % len(processes)]()


def unadjusted(case, count):
    return flown(case, count, replace(named(case), basis=case.basis))


def ladder(case, count):
    """A saved state of five rungs and two modes, in which every replica is an exact draw."""
    size, betas = case.size, np.array([0, 0.4, 1, 0.5, 0])
    centers = np.stack([case.center + 0.5, case.center - 0.5, np.zeros(size)])
    bases = np.stack([case.basis, np.diag(case.scales), np.eye(size)])
    weights, shrinks = np.array([0.7, 0.3]), np.array([0.9, 1.0])

    def mixture(x):
        laws = zip(weights, centers, bases[:2] * shrinks[:, None, None], strict=False)
        logs = [np.log(w) + stats.multivariate_normal(m, b @ b.T).logpdf(x) for w, m, b in laws]
        return np.logaddexp(*logs) if len(x) else np.zeros(0)

    def tempered(rung, x, target, wide):
        return betas[rung] * target + (1 - betas[rung]) * (wide if rung <= 2 else mixture(x))

    replicas = np.stack([case.draws(count, partial(tempered, rung)) for rung in range(5)], axis=1)
    rungs = {"betas": betas, "cold": 2, "steps": np.full((5, 2), 0.4), "num_sweeps": 2}
    rungs |= {"centers": centers, "bases": bases, "log_weights": np.log(weights)}
    state = {f"ladder_{name}": part for name, part in {**rungs, "shrinks": shrinks}.items()}
    state |= dict.fromkeys(["unit", "stride", "churn", "flight_time", "num_kicks", "stops"], 1)
    state |= {"frequency": 0, "degrees_of_freedom": np.inf, "warped": np.zeros(size, bool)}
    state |= {"basis": case.basis, "center": case.center, "caution": np.ones(count)}
    return state | {"format": 3, "position": replicas[:, 2], "replicas": replicas}


def tempering(case, count):
    state, options = ladder(case, count), {"num_draws": 2, "diagnose": False, **case.options}
    result = pdmp.sample(case.key(), case.target, jnp.zeros(case.size), resume=state, **options)
    return [(state["replicas"][:, rung], result.state["replicas"][:, rung]) for rung in range(5)]


def trips(case, count):
    state = jax.tree.map(jnp.asarray, ladder(case, count))
    rungs = Rungs.of_state(state)
    plan = TemperedTransitions(make_ladder(case.target, None, rungs, 10_000))
    replicas = Replicas.at(state["replicas"], jnp.zeros(count, jnp.int32), rungs.steps)
    replicas = replicas._replace(point=state["position"])
    return [(replicas.point, _trips(jax.random.split(case.key(), count), plan, replicas))]


@jax.jit
def _trips(keys, plan, replicas):
    def one(pair):
        return plan.step(fast_key(pair[0]), pair[1])[0].point

    return jax.lax.map(one, (keys, replicas))


def local(case, count):
    """All but the last coordinate have local moves, whether the target calls for them or not."""
    blocks, ones = (
        blocks_with(case.target, np.arange(case.size) < case.size - 1),
        np.ones(case.size),
    )
    sampler = replace(
        pdmp.adjusted(flight_time=1.2, num_kicks=3), basis=case.scales, reaches=5 * ones
    )
    sampler = untuned_gibbs(case.target, blocks, replace(sampler, warped=ones > 0))
    kernel = make_gibbs(
        case.target, Structure(blocks), bounds_of(case.target), sampler, 2.4, kicked=True
    )
    chains = Chain.at(jnp.asarray(case.draws(count)), jnp.zeros(count, jnp.int32))
    return [(chains.point, _trips(jax.random.split(case.key(), count), kernel, chains))]


WAYS = {
    "Gaussian": flights(num_kicks=0, stops="none"),
    "Student-t": flights(num_kicks=0, degrees_of_freedom=3),
    "Student-t, kicks": flights(num_kicks=3, degrees_of_freedom=3),
    "folded": flights(frequency=0, basis="diagonal", num_kicks=0, stops="none"),
    "partly folded, kicks": flights(frequency=0, basis="triangular", num_kicks=3, stops="none"),
    "warped": flights(warped=True, num_kicks=3, degrees_of_freedom=5),
    "low rank, kicks": flights(basis="diagonal", low_rank=True, num_kicks=3, stops="none"),
    "walls": flights(num_kicks=0, stops="walls"),
    "walls, lines, kicks": flights(frequency=0, num_kicks=3, stops="walls"),
    "jumps": flights(num_kicks=0, stops="jumps"),
    "jumps, lines, kicks": flights(frequency=0, basis="diagonal", num_kicks=3, stops="jumps"),
    "jumps, capped": flights(num_kicks=3, stops="jumps", max_events=2),
    "named": flights(named, stops="jumps"),
    "local": local,
    "unadjusted": unadjusted,
    "tempering": tempering,
    "tempered transitions": trips,
}


def shifts(case, way, count):
    """In standard errors, how far each feature's mean has moved; and the share of chains moved."""
    pairs = [tuple(map(np.asarray, pair)) for pair in way(case, count)]
    changes = np.hstack([case.features(end) - case.features(start) for start, end in pairs])
    errors = np.maximum(changes.std(axis=0), 0.05) / count**0.5
    moved = np.mean([np.any(np.abs(end - start) > 1e-3, axis=1) for start, end in pairs])
    return changes.mean(axis=0) / errors, moved


def faults(case, seen, ways=WAYS):
    """For each way that fails on a case, what is wrong."""
    found = {}
    for name, way in ways.items():
        try:
            first, moved = shifts(case, way, CHAINS)
            seen.update({"runs": 1, "runs that moved most chains": int(moved > 0.5)})
            if np.any(suspects := np.abs(first) > SUSPECT):
                case.afresh()
                second = (np.sign(first) * shifts(case, way, 10 * CHAINS)[0])[suspects].max()
                found |= (
                    {name: f"off by {second:.1f} standard errors"} if second > CONFIRMED else {}
                )
        except pdmp.SamplingError as error:
            found[name] = str(error)[:150]
    return found


def check(seed, seen):
    """The faults on the case of a seed. A third of the families are in float64."""
    with jax.enable_x64(seed // FAMILY % 3 == 2):
        case = Case.numbered(seed)
        return {name: f"{fault}: {case.formula}" for name, fault in faults(case, seen).items()}


if __name__ == "__main__":
    totals = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        if seed % FAMILY == 0:
            jax.clear_caches()  # a process may map only so much code
        for name, fault in check(seed, totals).items():
            print(seed, name, fault, flush=True)
            totals[f"FAULT {name}"] += 1
        totals["targets"] += 1
    print(dict(totals))
