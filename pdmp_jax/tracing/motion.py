"""Which values of a plain density move with the position, and what cannot be read of them."""

from collections.abc import Sequence

from pdmp_jax.tracing.branches import RULES
from pdmp_jax.tracing.capture import CUSTOM_DERIVATIVES
from pdmp_jax.tracing.comparisons import COMPARISONS
from pdmp_jax.tracing.graph import Graph, Levels, Node, run, settled_scan
from pdmp_jax.tracing.obstacles import has_branch_cut, is_foreign, obstacle
from pdmp_jax.tracing.sites import UnsupportedOperationError, refusal
from pdmp_jax.tracing.smooth import is_trusted
from pdmp_jax.xla.operations import STEPPING, WRAPPING

# A value is fixed once the branches are held; or it moves smoothly; or it comes from code that
# cannot be read. The levels from _HIDDEN up are for values that step inside a smooth library
# function, such as a pivot or a sign. Each call has its own level, so that a use of such a value
# outside the call can be detected.
FIXED, MOVING, _HIDDEN, UNREAD = 0, 1, 2, 1 << 30


class Motion:
    """The analysis of a graph whose last input is the position.

    Attributes:
        levels: `FIXED`, `MOVING` or above, for each variable.
        branches: The operations that get sites.
        opened: The loops, conds and calls whose bodies are rewritten.
        opaque: The operations that stay as they are, with nothing proved through them.
        refusal: The error for the first jump or kink that may have no site, if there is one.
    """

    def __init__(self, graph: Graph) -> None:
        self.levels = Levels()
        self.branches: set[Node] = set()
        self.opened: set[Node] = set()
        self.opaque: set[Node] = set()
        self._errors: dict[Node, UnsupportedOperationError] = {}
        self._used = {var for node in graph.walk() for var in node.inputs}.union(
            graph.outputs, *(body.outputs for node in graph.walk() for body in node.bodies)
        )
        self._calls: dict[tuple[str, str], int] = {}
        # For each custom derivative being read, the foreign code that relies on its rule.
        self._vouched: list[list[Node]] = []
        results = self._run(graph, [FIXED] * (len(graph.inputs) - 1) + [MOVING])
        self.refusal = next(iter(self._errors.values()), None) or self._escape(results, None)

    def _run(self, graph: Graph, inputs: Sequence[int]) -> list[int]:
        return run(graph, inputs, self._visit, self.levels)

    def _visit(self, node: Node, inputs: list[int]) -> Sequence[int]:
        name, highest = node.name, max(inputs, default=FIXED)
        self.branches.discard(node)  # a scan's body is read again, with higher levels
        if node.stateful:
            return self._refuse(node, obstacle(node, self.levels, self._used))
        if not highest:
            return [FIXED] * len(node.outputs)
        if name in CUSTOM_DERIVATIVES:
            return self._custom(node, inputs)
        if is_trusted(node) and not has_branch_cut(node, self.levels):
            return self._trusted(node, inputs)
        if name in ("scan", "custom_vmap_call") or (name == "cond" and not inputs[0]):
            self.opened.add(node)
            if name == "scan":
                return settled_scan(node, inputs, self._run)
            cases = (self._run(body, inputs[name == "cond" :]) for body in node.bodies)
            return [max(levels) for levels in zip(*cases, strict=True)]
        if error := self._escape(inputs, None):
            self._errors.setdefault(node, error)
            highest = UNREAD
        if self._vouched and is_foreign(node, self.levels):
            self._vouched[-1].append(node)
            return [highest] * len(node.outputs)
        if error := obstacle(node, self.levels, self._used) or self._wrapped(node, inputs):
            return self._refuse(node, error)
        if highest == UNREAD:  # no surface can be located behind such code
            return [UNREAD] * len(node.outputs)
        if _is_branch(node):
            self.branches.add(node)
        steps = name in STEPPING and node in self.branches
        return [MOVING if var.continuous and not steps else FIXED for var in node.outputs]

    def _refuse(self, node: Node, error: UnsupportedOperationError | None) -> list[int]:
        assert error is not None
        self.opaque.add(node)
        self._errors.setdefault(node, error)
        return [UNREAD] * len(node.outputs)

    def _trusted(self, node: Node, inputs: list[int]) -> list[int]:
        own = self._calls.setdefault((node.smooth, node.source), _HIDDEN + len(self._calls))
        if error := self._escape(inputs, own):
            return self._refuse(node, error)
        if UNREAD in inputs:
            return [UNREAD] * len(node.outputs)
        moves = MOVING in inputs and node.name not in STEPPING
        return [MOVING if moves and var.continuous else own for var in node.outputs]

    def _escape(self, levels: list[int], own: int | None) -> UnsupportedOperationError | None:
        """The error for a value that steps inside one library call and is used outside it."""
        for (function, source), level in self._calls.items():
            if level != own and level in levels:
                return refusal(function, source, "the sign that it returns can jump")
        return None

    def _custom(self, node: Node, inputs: list[int]) -> list[int]:
        (body,) = node.bodies
        self._vouched.append([])
        outputs, foreign = self._run(body, inputs), self._vouched.pop()
        if error := next(filter(None, map(self._errors.get, body.walk())), None):
            return self._refuse(node, error)
        if self.branches.isdisjoint(body.walk()):
            self.opened.discard(node)
        elif foreign:
            return self._refuse(node, obstacle(foreign[0], self.levels, self._used))
        else:  # the rule would take its branches from the position, not from the region
            self.opened.add(node)
        return outputs

    def _wrapped(self, node: Node, inputs: list[int]) -> UnsupportedOperationError | None:
        """The error for a branch in a body that cannot be rewritten."""
        if node.name == "custom_linear_solve":  # its product defines it, however it is solved
            body, count = node.bodies[0], node.params["const_lengths"].matvec
            bodies = [(body, inputs[:count] + [MOVING] * (len(body.inputs) - count))]
        elif node.name in WRAPPING:
            bodies = [(body, [int(var.continuous) for var in body.inputs]) for body in node.bodies]
        else:
            return None
        for body, levels in bodies:
            if error := self._escape(self._run(body, levels), None):
                return error
            for part in body.walk():
                if part in self._errors:
                    return self._errors[part]
                if part in self.branches:
                    reason = f"it branches inside `{node.name}`, where no branch can be held"
                    return refusal(part.name, part.source, reason)
        return None


def _is_branch(node: Node) -> bool:
    if node.name == "convert_element_type":
        return not node.outputs[0].continuous
    if node.name in ("abs", "sign"):
        return not node.inputs[0].complex
    return node.name in RULES or node.name in COMPARISONS
