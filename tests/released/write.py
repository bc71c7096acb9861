"""Write the folder of a release. Copy this file into a checkout of it, and there run
`python -m tests.released.write FOLDER`.
"""

import inspect
import json
import pickle
import re
import sys
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pdmp_jax as pdmp

PRECISION = np.linalg.inv(0.5 + 0.5 * np.eye(3))
# Each run: the target, the start, and the options that `resume` needs again.
RUNS = {
    "step": (
        lambda p: 2.0 * (p["x"] > 0) - (p["x"] ** 2 + p["y"] @ p["y"]) / 2,
        {"x": 0.0, "y": np.zeros(2, np.float32)},
        {},
    ),
    "orthant": (
        lambda x: jnp.where(jnp.all(x > 0), -x @ PRECISION @ x / 2, -jnp.inf),
        np.ones(3, np.float32),
        {},
    ),
    "simplex": (pdmp.polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None)), None, {}),
    "atoms": (pdmp.spike_and_slab(lambda x: -x @ x / 2, 2.5), np.zeros(2, np.float32), {}),
    "named": (
        lambda x: -jnp.abs(x - 3).sum(),
        np.zeros(2, np.float32),
        {"sampler": pdmp.bouncy_particle()},
    ),
}
TEMPERED = {"tempered": (*RUNS["step"][:2], {"tempering": True})}
MODULES = ["", ".boundary", ".velocity", ".integrations.numpyro", ".integrations.plots"]
DOCUMENTED = [
    "pdmp_jax.inference.result.Summary",
    "pdmp_jax.state.State",
    "pdmp_jax.state.Info",
    "pdmp_jax.targets.check.CheckReport",
    "pdmp_jax.flux.FluxReport",
]


def described(path):
    """The parameters and public members of the object with this dotted name."""
    module, _, name = path.rpartition(".")
    found = getattr(import_module(module), name)
    members = [name for name in dir(found) if name[0] != "_"] if inspect.isclass(found) else []
    own = inspect.isfunction(found) or inspect.isclass(found) and path not in NO_SIGNATURE
    parameters = inspect.signature(found).parameters.values() if own else []
    return {
        "members": [name for name in members if not hasattr(int, name)],
        "parameters": [
            [p.name, p.kind.name, p.default is p.empty, _simple(p.default)] for p in parameters
        ],
    }


NO_SIGNATURE = [
    f"pdmp_jax.{name}"
    for name in ("Event", "Status", "SamplingWarning", "UnsupportedOperationError")
]


def _simple(default):
    return default if isinstance(default, int | float | str) else None


def located(y):
    import numpyro

    x = numpyro.sample("x", numpyro.distributions.Normal(0, 1000))
    numpyro.sample("y", numpyro.distributions.Normal(x, 1), obs=y)


def counted(y):
    import numpyro
    import numpyro.distributions as dist

    coins = numpyro.sample("coins", dist.Bernoulli(0.3).expand([2]))
    kind = numpyro.sample("kind", dist.Categorical(np.array([0.2, 0.3, 0.5])))
    count = numpyro.sample("count", dist.Poisson(3.0))
    numpyro.sample("x", dist.Normal(coins.sum() + kind + count + y.sum()))


def numpyro_run(name="located", **settings):
    """A kernel and its last state, with NumPy's arrays, which any release of JAX can read."""
    from numpyro.infer import MCMC

    from pdmp_jax.integrations.numpyro import PDMP

    model = getattr(
        import_module("tests.released.write"), name
    )  # by the name that a pickle can find
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(PDMP(model, **settings), num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.PRNGKey(0), np.zeros(4))
    return mcmc.sampler, jax.device_get(mcmc.last_state)


def in_the_reference():
    """The dotted names that docs/api.md lists, where the release has that page."""
    page, paths = Path("docs/api.md"), []
    entries = (
        re.findall(r"^::: (\S+)(?:\s+options:\s+members: \[(.*)\])?", page.read_text(), re.M)
        if page.exists()
        else []
    )
    for path, members in entries:
        is_module = members and Path(path.replace(".", "/") + ".py").exists()
        paths += [f"{path}.{name}" for name in members.split(", ")] if is_module else [path]
    return paths


def main(folder):
    paths = [
        f"pdmp_jax{module}.{name}"
        for module in MODULES
        for name in import_module(f"pdmp_jax{module}").__all__
    ]
    paths = dict.fromkeys(paths + DOCUMENTED + in_the_reference())
    rows = [f"{json.dumps(path)}: {json.dumps(described(path))}" for path in paths]
    (folder / "interface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    tempers = "tempering" in inspect.signature(pdmp.sample).parameters
    for name, (target, start, options) in (RUNS | TEMPERED if tempers else RUNS).items():
        result = pdmp.sample(jax.random.key(0), target, start, **options)
        np.savez(folder / f"{name}.npz", **result.state)
    (folder / "numpyro.pickle").write_bytes(pickle.dumps(numpyro_run()))
    if tempers:
        (folder / "discrete.pickle").write_bytes(pickle.dumps(numpyro_run("counted")))
        (folder / "tempered.pickle").write_bytes(pickle.dumps(numpyro_run(tempering=True)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
