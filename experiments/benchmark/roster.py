"""Who runs on which target. Nothing is imported until it is to run.

A contender takes a problem and returns `prepare(seed)`, which compiles and warms up. That returns
any draws that it has made since warm-up, and `draw(count)`, which makes more.
"""

import argparse
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

OURS = "pdmp_jax"


class Entrant(NamedTuple):
    """A contender's label and whereabouts. The module `namesake` runs in another environment."""

    label: str
    module: str
    function: str
    settings: tuple = ()

    def on(self, problem) -> Callable:
        """Its `prepare` for a problem."""
        module = import_module(f"experiments.benchmark.{self.module}")
        return getattr(module, self.function)(problem, *self.settings)


ENTRANTS = {
    "ours": Entrant(OURS, "ours", "compiled"),
    "nuts": Entrant("NUTS", "with_blackjax", "nuts"),
    "walk": Entrant("random walk", "with_blackjax", "pilot_walk"),
    "searched-walk": Entrant("random walk, scale searched", "with_blackjax", "searched_walk"),
    **{
        f"microcanonical-{steps}": Entrant(
            f"microcanonical, {steps} steps", "with_blackjax", "microcanonical", (steps,)
        )
        for steps in (3, 8, 16, 32)
    },
    "slice": Entrant("elliptical slice", "with_blackjax", "elliptical_slice"),
    "fitted-slice": Entrant("elliptical slice, fitted", "with_blackjax", "fitted_slice"),
    "emcee": Entrant("emcee", "with_emcee", "ensemble"),
    "gibbs": Entrant("hopsy", "truncated", "gibbs"),
    "hit-and-run": Entrant("hopsy, hit-and-run", "truncated", "hit_and_run"),
    "billiard": Entrant("hopsy, billiard walk", "truncated", "billiard"),
    "tmg-hmc": Entrant("tmg-hmc", "truncated", "exact_hmc"),
    "pypi-zig-zag": Entrant("PyPI pdmp-jax, Zig-Zag", "namesake", "ZigZag"),
    "pypi-bps": Entrant("PyPI pdmp-jax, BPS", "namesake", "BouncyParticle"),
}

# For each target its peers, the likely best first.
SMALL = {
    "cube": ["nuts", "gibbs", "tmg-hmc"],
    "orthant": ["gibbs", "nuts", "tmg-hmc"],
    "polytope": ["hit-and-run", "billiard", "gibbs", "tmg-hmc"],
    "jump": ["searched-walk", "nuts"],
    "zero_one": ["searched-walk", "slice"],
    "coal": ["searched-walk", "nuts"],
    "logistic": ["nuts", "pypi-zig-zag", "pypi-bps"],
}
# NUTS is left out where jumps carry the information, since a gradient does not see them. The
# microcanonical sampler has the best of a few lengths; on image each was far behind NUTS.
LARGE = {
    "quantile": ["fitted-slice", "walk", "nuts"],
    "stick": ["fitted-slice", "walk", "nuts"],
    "change": ["fitted-slice", "walk"],
    "threshold": ["fitted-slice", "walk"],
    "errors": ["fitted-slice", "walk"],
    "lasso": ["microcanonical-16", "nuts"],
    "field": ["microcanonical-8", "nuts"],
    "image": ["nuts"],
    "probit": ["microcanonical-3", "nuts"],
}
PEERS = SMALL | LARGE


def problem(name: str, **arguments):
    module = import_module(f"experiments.benchmark.{'large' if name in LARGE else 'targets'}")
    return getattr(module, name)(**arguments)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that both figures' commands have."""
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", type=int, help="run only this many peers of each target")
    parser.add_argument("--peers-only", action="store_true", help="leave our sampler out")
    parser.add_argument(
        "--samplers", nargs="+", choices=ENTRANTS, help="run these, in place of the usual ones"
    )
    parser.add_argument(
        "--report", action="store_true", help="run nothing; report every result saved in --out"
    )


def chosen(name: str, options: argparse.Namespace, peers: list[str] | None = None) -> list[str]:
    """The keys of the entrants that the options ask for on a target."""
    keys = options.samplers or ["ours", *(peers or PEERS[name])[: options.peers]]
    return [key for key in keys if key != "ours" or not options.peers_only]
