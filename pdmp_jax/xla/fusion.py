"""Ask XLA on a CPU to compile a whole loop as one kernel.

XLA does this by itself only for loops below a size that depends on the release. A larger loop is
run one operation at a time, which makes an event five times dearer. The request is a hint that XLA
does not document, so it is made only for releases and operations known to work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from pdmp_jax.xla.operations import ELEMENTWISE, RESHAPING, names

# Library kernels cannot be called from inside a fused loop.
COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}

_FUSIBLE = (
    ELEMENTWISE
    | RESHAPING
    | names(
        "jit while cond scan closed_call custom_jvp_call custom_vjp_call custom_vmap_call iota pad "
        "select_n clamp floor ceil round nextafter stop_gradient bitcast_convert_type shift_left "
        "shift_right_logical shift_right_arithmetic dynamic_slice dynamic_update_slice gather "
        "reduce reduce_sum reduce_max reduce_min reduce_and reduce_or reduce_prod argmax argmin "
        "random_bits random_split random_fold_in random_wrap random_unwrap dot_general "
        "optimization_barrier"
    )
)
_TESTED = jax.__version_info__ < (0, 13)
_LARGEST = 1 << 22  # beyond this, XLA's own kernels and threads are worth more
_PASSING = names("jit while cond scan closed_call dynamic_slice slice")  # which read no whole array


def fused(function: Callable[..., Any], *args: Any) -> tuple[Any, Array]:
    """`function(*args)`, marked for fusion if nothing prevents it, and a number to be kept.

    XLA aborts the process on a fused call with an argument that optimisation has left unused. The
    number depends on every argument, so the caller must make it an output of the whole program.
    """
    leaves = jax.tree.leaves(args)
    readable = all(
        leaf.size and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves
    )

    @jax.jit
    def call(*args: Any) -> tuple[Any, Array]:
        firsts = [
            leaf.ravel()[0].real.astype(jnp.float32) for leaf in jax.tree.leaves(args) if readable
        ]
        return function(*args), sum(firsts, jnp.float32(0))

    if not (_TESTED and readable and _fusible(call.trace(*args).jaxpr)):
        return call(*args)
    return set_xla_metadata(call(*args), xla_cpu_small_call="true", inlineable="false")


def _fusible(jaxpr: Any) -> bool:
    for eqn in jaxpr.eqns:
        shapes = [getattr(var.aval, "shape", ()) for var in eqn.invars]
        large = eqn.primitive.name not in _PASSING and any(np.prod(s) > _LARGEST for s in shapes)
        if large or eqn.primitive.name not in _FUSIBLE:
            return False
        if eqn.primitive.name == "dot_general" and min(map(len, shapes)) > 1:
            return False
        if not all(map(_fusible, jaxprs_in_params(eqn.params))):
            return False
    return True
