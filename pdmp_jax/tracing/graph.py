"""A flat, release-independent form of a jaxpr, and how to run one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive


@dataclass(eq=False)
class Var:
    """An array in a graph. A literal has a `value`, and a ref is `mutable`."""

    shape: tuple[int, ...]
    dtype: Any
    value: Any = None
    mutable: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        """Its shape and dtype, with which a function can be traced."""
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    @property
    def continuous(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.inexact))

    @property
    def complex(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.complexfloating))


@dataclass(eq=False)
class Node:
    """One primitive operation.

    Attributes:
        source: The user's line that led to it.
        smooth: The library function that it lies in, if `smooth.py` lists that.
        bodies: The graphs of the jaxprs among its parameters.
        effects: Whether it does more than compute its outputs, as a write to a ref does.
    """

    name: str
    inputs: list[Var]
    outputs: list[Var]
    params: dict[str, Any] = field(default_factory=dict)
    primitive: Primitive | None = None
    source: str = ""
    smooth: str = ""
    bodies: tuple["Graph", ...] = ()
    effects: bool = False

    def bind(self, *args: Any) -> list[Any]:
        """Apply the operation as JAX would."""
        if self.primitive is None:
            return list(args)
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]

    @cached_property
    def stateful(self) -> bool:
        """Whether what it gives, or what a later node gives, depends on when it runs."""
        if any(var.mutable for var in self.inputs + self.outputs):
            return True
        if self.name == "io_callback" and self.outputs:
            return True
        return any(node.stateful for body in self.bodies for node in body.nodes)

    @cached_property
    def scan_split(self) -> tuple[int, int]:
        """For a scan, where its carries start and end among its inputs."""
        if "ft_in" in self.params:  # JAX 0.11 and later
            num_consts, num_carry, _ = map(len, self.params["ft_in"].unpack())
        else:
            num_consts, num_carry = self.params["num_consts"], self.params["num_carry"]
        return num_consts, num_consts + num_carry


@dataclass(eq=False)
class Graph:
    """Operations in the order they run."""

    inputs: list[Var]
    nodes: list[Node]
    outputs: list[Var]

    def walk(self) -> Iterator[Node]:
        """Every node, those in bodies too."""
        for node in self.nodes:
            yield node
            for body in node.bodies:
                yield from body.walk()

    def pruned(self, outputs: Sequence[Var], keep: Callable[[Node], bool] | None = None) -> "Graph":
        """Only what `outputs`, and the nodes that `keep` picks, depend on."""
        needed, nodes = set(outputs), []
        if outputs:  # a write to a closed-over ref is read by the next run
            needed.update(var for var in self.inputs if var.mutable)
        for node in reversed(self.nodes):
            refs = [var for var in node.inputs if var.mutable]  # which it may write to
            if needed.intersection(node.outputs + refs) or (keep and keep(node)):
                if node.name == "scan" and not node.stateful:
                    body = node.bodies[0]
                    node = replace(node, bodies=(body.pruned(body.outputs, keep),))
                nodes.append(node)
                needed.update(node.inputs)
        return Graph(self.inputs, nodes[::-1], list(outputs))


def trimmed(graph: Graph, outputs: Sequence[Var], keep: Callable[[Node], bool]) -> Graph:
    """`graph.pruned`, with each scan also cut down to the results that are wanted of it.

    The other results become zeros, so its scans must be run by `run_scan`, not bound.
    """
    needed, nodes = set(outputs), []
    for node in reversed(graph.pruned(outputs, keep).nodes):
        if node.stateful or needed.intersection(node.outputs) or keep(node):
            if node.name == "scan" and not node.stateful:
                node = _trimmed_scan(node, [var in needed for var in node.outputs], keep)
            nodes.append(node)
            needed.update(node.inputs)
    return Graph(graph.inputs, nodes[::-1], list(outputs)).pruned(outputs, keep)


def _trimmed_scan(node: Node, wanted: list[bool], keep: Callable[[Node], bool]) -> Node:
    def only(variables: list[Var], flags: list[bool]) -> list[Var]:
        return [var if flag else _zeros(var) for var, flag in zip(variables, flags, strict=True)]

    (body,), (start, end) = node.bodies, node.scan_split
    while True:  # a carry that is read is wanted too
        inner = trimmed(body, only(body.outputs, wanted), keep)
        read = {var for part in inner.nodes for var in part.inputs}.union(inner.outputs)
        flags = [var in read for var in body.inputs]
        carried = list(map(max, flags[start:end], wanted))
        if carried == wanted[: end - start]:
            flags[start:end] = carried
            return replace(node, inputs=only(node.inputs, flags), bodies=(inner,))
        wanted = carried + wanted[end - start :]


def _zeros(var: Var) -> Var:
    if jnp.issubdtype(var.dtype, jax.dtypes.extended):  # NumPy has no random keys
        return var
    return Var(var.shape, var.dtype, np.broadcast_to(np.zeros((), var.dtype), var.shape))


def without_repeats(graph: Graph, kinds: frozenset[str]) -> Graph:
    """The graph, with each operation of these kinds done once for the same inputs."""
    first: dict[Any, Node] = {}
    same: dict[Var, Var] = {}
    nodes = []
    for node in graph.nodes:
        node = replace(node, inputs=[same.get(var, var) for var in node.inputs])
        if node.name in kinds:
            # A number is a new literal each time that it is written.
            inputs = [v if v.shape or v.value is None else repr(v.value) for v in node.inputs]
            earlier = first.setdefault((node.name, repr(node.params), *inputs), node)
            same.update(zip(node.outputs, earlier.outputs, strict=True))
        nodes.append(node)
    return Graph(graph.inputs, nodes, []).pruned([same.get(var, var) for var in graph.outputs])


def solver_of(node: Node) -> Graph:
    """The body that does the work of a `custom_linear_solve`."""
    return node.bodies[1 + (node.params["jaxprs"].vecmat is not None)]


class Values(dict[Var, Any]):
    """The value of each variable during a run."""

    def __missing__(self, var: Var) -> Any:
        if var.value is None:
            raise KeyError(var)
        return var.value


Visit = Callable[[Node, list[Any]], Sequence[Any]]


def computed(node: Node, inputs: list[Any]) -> list[Any]:
    """The visit that applies each operation as JAX would."""
    return node.bind(*inputs)


def run(
    graph: Graph, args: Iterable[Any], visit: Visit = computed, values: Any = None
) -> list[Any]:
    """Pass through a graph, with `visit(node, inputs)` giving each node's outputs."""
    values = Values() if values is None else values
    values.update(zip(graph.inputs, args, strict=True))
    for node in graph.nodes:
        results = visit(node, [values[var] for var in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    return [values[var] for var in graph.outputs]


def all_values(graph: Graph, args: Iterable[Any], visit: Visit = computed) -> Values:
    """As `run`, but gives the value of every variable."""
    values = Values()
    run(graph, args, visit, values)
    return values


def evaluated(graph: Graph, wanted: Sequence[Var], args: Iterable[Any]) -> list[Any]:
    """The values of some of a graph's arrays. An argument that they do not need may be `None`."""
    return run(graph.pruned(wanted), args)


def run_scan(
    node: Node, args: list[Any], body: Callable[[list[Any], Any], Any], extra: Any = None
) -> tuple[list[Any], Any]:
    """Run a scan with `body(inputs, extra_slice) -> (outputs, record)` in place of its own."""
    start, end = node.scan_split

    def step(carry: list[Any], sliced: Any) -> Any:
        outputs, record = body([*args[:start], *carry, *sliced[0]], sliced[1])
        return outputs[: end - start], (outputs[end - start :], record)

    length, reverse = node.params["length"], node.params["reverse"]
    carry, (stacked, records) = lax.scan(
        step, args[start:end], (args[end:], extra), length=length, reverse=reverse
    )
    return [*carry, *stacked], records


class Levels(dict[Var, int]):
    """What an analysis knows of each variable. A literal is at level zero."""

    def __missing__(self, var: Var) -> int:
        return 0


def settled_scan(
    node: Node, inputs: list[int], through: Callable[[Graph, list[int]], list[int]]
) -> list[int]:
    """The levels of a scan's outputs, once passes `through` its body change its carries no more."""
    start, end = node.scan_split
    while True:  # levels only rise, and there are few
        outputs = through(node.bodies[0], inputs)
        carry = list(map(max, inputs[start:end], outputs))
        if carry == inputs[start:end]:
            return carry + outputs[end - start :]
        inputs = inputs[:start] + carry + inputs[end:]


def propagate(
    graph: Graph, args: Iterable[int], rule: Callable[[Node, list[int]], Sequence[int]]
) -> Levels:
    """Carry levels forward by `rule`, through scans until they settle."""
    levels = Levels()

    def through(body: Graph, inputs: Iterable[int]) -> list[int]:
        return run(body, inputs, visit, levels)

    def visit(node: Node, inputs: list[int]) -> Sequence[int]:
        if node.name == "scan" and not node.stateful:
            return settled_scan(node, inputs, through)
        return rule(node, inputs)

    through(graph, args)
    return levels


_FOLDS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        ["broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze", "slice"],
        lambda value: value,
    ),
    **{"neg": np.negative, "add": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "sqrt": np.sqrt, "log": np.log},
    "select_n": lambda which, *cases: cases[int(which)],
}


def constants(graph: Graph) -> Callable[[Var], Any]:
    """A look-up of the one number that fills an array, where literals alone decide it."""
    known: dict[Var, Any] = {}

    def lookup(var: Var) -> Any:
        if isinstance(var.value, np.ndarray) and var.value.size == 1:
            return var.value.ravel()[0]
        return known.get(var)

    for node in graph.walk():
        inputs = [lookup(var) for var in node.inputs]
        if node.name in _FOLDS and all(value is not None for value in inputs):
            with np.errstate(all="ignore"):
                folded = _FOLDS[node.name](*inputs)
                known[node.outputs[0]] = np.asarray(folded).astype(node.outputs[0].dtype)[()]
    return lookup


def open_side(node: Node, constant: Callable[[Var], Any]) -> int:
    """If a node chooses between an infinity and a value, the place of that input; or else zero."""
    if node.name == "select_n" and len(node.inputs) == 3:
        for place in (1, 2):
            if constant(node.inputs[3 - place]) in (np.inf, -np.inf):
                return place
    return 0
