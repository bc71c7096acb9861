"""A program that stops at only some of its branches. The others are evaluated as written."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from pdmp_jax.tracing.degrees import GENERAL
from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.marks import Mark
from pdmp_jax.tracing.program import Program, Site
from pdmp_jax.tracing.sites import bind_unheld, sites_in
from pdmp_jax.xla.operations import names

# The operations that are continuous, so that their surfaces can only be kinks.
_KINKED = names("abs max min clamp reduce_max reduce_min cummax cummin sort top_k")


def is_wall(site: Site) -> bool:
    """Whether some element of a site is proved to be a wall, for these data or for others."""
    return site.may_be_wall


def is_flat_wall(site: Site) -> bool:
    """Whether a site is a wall made of planes that no region moves."""
    return is_wall(site) and site.degree <= 1 and not site.dependent


def is_break(site: Site) -> bool:
    """Whether the density may jump at a site, or end."""
    return is_wall(site) or site.operation not in _KINKED


@lru_cache(maxsize=256)
def keeping(program: Program, wanted: Callable[[Site], bool]) -> Program | None:
    """The program with the wanted sites that have closed-form hit times, or `None` if none has.

    The sites that a kept one depends on are kept too. If one of them cannot be, neither is it.
    """
    graph, sites = program.graph, iter(program.sites)
    behind: dict[Var, frozenset[Node]] = {}
    usable: set[Node] = set()
    kept: set[Node] = set()
    for node in graph.nodes:
        earlier = frozenset().union(*(behind.get(var, ()) for var in node.inputs))
        own = [next(sites) for _ in sites_in(node)]
        if node.name == "site" and _has_closed_form(own[0]) and earlier <= usable:
            usable.add(node)
            kept |= earlier | {node} if wanted(own[0]) else set()
        behind.update(dict.fromkeys(node.outputs, earlier | {node} if own else earlier))
    return Program(_passing(graph, kept), program.refusal) if kept else None


@lru_cache(maxsize=256)
def passing_all(program: Program) -> Program:
    """The program with no site at all."""
    return Program(_passing(program.graph, set()), program.refusal)


def _has_closed_form(site: Site) -> bool:
    return site.num_surfaces > 0 and site.degree < GENERAL and not site.maskable


def _passing(graph: Graph, kept: set[Node]) -> Graph:
    def changed(node: Node) -> Node:
        if node in kept or not sites_in(node):
            return node
        if node.name == "site":
            own = node.inputs, node.outputs, node.params
            return Mark(
                "passed", *own, source=node.source, function=lambda *args: bind_unheld(node, args)
            )
        return replace(node, bodies=tuple(_passing(body, kept) for body in node.bodies))

    return Graph(graph.inputs, [changed(node) for node in graph.nodes], graph.outputs)
