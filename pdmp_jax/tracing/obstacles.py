"""Why an operation on the position cannot be read: all that is not known to be smooth, or to
have a rule for its surfaces."""

from typing import Any

import jax

from pdmp_jax.tracing.branches import RULES
from pdmp_jax.tracing.comparisons import COMPARISONS
from pdmp_jax.tracing.graph import Graph, Levels, Node, Var, constants, solver_of
from pdmp_jax.tracing.sites import MAX_SURFACES, UnsupportedOperationError, refusal
from pdmp_jax.xla.operations import BRANCH_CUTS, LOGICAL, PIVOTING, SMOOTH, UNSUPPORTED, WRAPPING

_READABLE = SMOOTH | WRAPPING | {*RULES, *COMPARISONS, "custom_linear_solve"}
# Which output holds the eigenvalues or singular values. Those are continuous; the vectors are not.
_SPECTRUM = {"eigh": 1, "svd": 0}
_KNOWN = _READABLE | UNSUPPORTED | PIVOTING | {"while", "cond"}
_PARTLY_DIFFERENTIABLE = ("regularized_incomplete_beta", "polygamma", "zeta", "igamma_grad_a")
_ON_COMPLEX = ("abs", "sign", "eq", "ne", "stop_gradient")


def obstacle(node: Node, moves: Levels, used: set[Var]) -> UnsupportedOperationError | None:
    """The error for an operation that has state or takes a moving value, if it needs one."""
    if node.stateful:
        inner = (part for body in node.bodies for part in body.walk() if part.stateful)
        node = next((part for part in inner if not part.bodies), node)
    reason = _reason(node, moves, used)
    name = "while_loop" if node.name == "while" else node.name
    return None if reason is None else refusal(name, node.source, reason)


def is_foreign(node: Node, moves: Levels) -> bool:
    """Whether it is acceptable only under a custom derivative, as a callback of floats is."""
    unknown = node.name not in _KNOWN or _lacks_derivative(node, moves)
    return unknown and all(var.continuous for var in node.outputs)


def _lacks_derivative(node: Node, moves: Levels) -> bool:
    """JAX is asked, since the operands that it can differentiate change between releases."""
    if node.name not in _PARTLY_DIFFERENTIABLE:
        return False

    def derivative(*args: Any) -> Any:
        def of_moving(free: dict[int, Any]) -> Any:
            return node.bind(*(free.get(i, arg) for i, arg in enumerate(args)))

        free = {i: args[i] for i, var in enumerate(node.inputs) if moves[var]}
        return jax.jvp(of_moving, (free,), (free,))

    try:
        jax.eval_shape(derivative, *(v.abstract for v in node.inputs))
    except (NotImplementedError, ValueError):
        return True
    return False


def has_branch_cut(node: Node, moves: Levels) -> bool:
    """Whether it is a complex function that jumps along a line, as the logarithm does."""
    if node.name not in BRANCH_CUTS or not node.inputs[0].complex:
        return False
    return node.name != "pow" or bool(moves[node.inputs[0]])


def _reason(node: Node, moves: Levels, used: set[Var]) -> str | None:
    name = node.name
    if node.stateful:
        state = "the host's state" if name == "io_callback" else "a mutable array (a ref)"
        return f"it works on {state}, whose contents cannot be followed"
    if name == "while":
        return (
            "the loop works on the position and its length is not fixed, as in an adaptive solver, "
            "so it may jump wherever the length changes (a `scan`, or a `fori_loop` with constant "
            "bounds, is fine)"
        )
    if has_branch_cut(node, moves):
        return "of a complex number, it jumps across a branch cut"
    if name == "custom_linear_solve":
        return _cut_short(node)
    if name in _SPECTRUM and used.intersection(node.outputs) <= {node.outputs[_SPECTRUM[name]]}:
        return None
    if name in PIVOTING:
        return "the signs and the order of its factors can jump"
    if name in RULES or name in COMPARISONS:
        return _beyond_rule(node)
    if name in UNSUPPORTED:
        return "it is not smooth in the position, and there is no rule for its surfaces"
    if _lacks_derivative(node, moves):
        return "JAX has no derivative for it in the operand that depends on the position"
    if name in SMOOTH or name in LOGICAL:
        return None
    if not all(var.continuous for var in node.outputs):
        return "it makes a discrete value from the position, by a rule that is not known"
    if name in WRAPPING:
        return None
    if "callback" in name or name == "ffi_call":
        return (
            "its code cannot be read, and it has no derivative (if it is smooth, give it one with "
            "jax.custom_jvp or jax.custom_vjp, in a function that has no branch)"
        )
    return "it is not known to be smooth"


def _beyond_rule(node: Node) -> str | None:
    name, operand = node.name, node.inputs[0]
    plain_cast = name == "convert_element_type" and node.outputs[0].continuous
    if operand.complex and name not in _ON_COMPLEX and not plain_cast:
        return "it branches on a complex number"
    if name == "sort" and node.params["num_keys"] != 1:
        return "it sorts by several keys"
    if name in ("sort", "top_k") and operand.continuous:
        size = operand.shape[node.params.get("dimension", node.params.get("axis", -1))]
        if operand.size * (size - 1) // 2 > MAX_SURFACES:
            limit = f"the limit is {MAX_SURFACES:,}"
            return f"each pair of its {size:,} values is a surface, and {limit}"
    return None


def _cut_short(node: Node) -> str | None:
    """An iterative solve that stops early is not the solution, whose gradient JAX gives."""
    size = sum(var.size for var in node.outputs)
    solve = solver_of(node)
    constant = constants(solve)
    loops = (loop for loop in solve.nodes if loop.name == "while")
    tests = (test for loop in loops for body in loop.bodies for test in _stopping_tests(body))
    for test in tests:
        cap = constant(test.inputs[1])
        if cap is None or cap < size:
            return (
                f"`maxiter` may stop this solve of {size} unknowns before it converges, and then "
                "its gradient is wrong (leave `maxiter` out)"
            )
    return None


def _stopping_tests(body: Graph) -> list[Node]:
    """The comparisons of a counter, if this is the condition of a `while_loop`."""
    if len(body.outputs) != 1 or body.outputs[0].dtype != bool:
        return []
    return [test for test in body.nodes if test.name == "lt" and not test.inputs[0].continuous]
