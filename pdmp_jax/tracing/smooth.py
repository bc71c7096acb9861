"""Library functions that branch only for accuracy, and so add no surfaces.

They are known by file and name, so a user's own function called `softplus` is not among them.
Whatever is not listed is searched for surfaces, which costs time but is never wrong.
"""

from pdmp_jax.tracing.graph import Node

_SMOOTH = {
    "jax/_src/ops/special.py": "logsumexp softmax",
    "jax/_src/lax/other.py": "logaddexp logaddexp2",
    "jax/_src/nn/functions.py": (
        "softplus log_sigmoid softmax softmax_deprecated log_softmax log1mexp logmeanexp mish"
    ),
    "jax/_src/numpy/ufuncs.py": "logaddexp logaddexp2 sinc hypot",
    "jax/_src/numpy/lax_numpy.py": "i0",
    "jax/_src/numpy/linalg.py": "slogdet det solve inv",
    "jax/_src/lax/linalg.py": "lu_solve solve",
    "jax/_src/scipy/linalg.py": "solve expm",
    "jax/_src/third_party/scipy/betaln.py": "betaln algdiv",
    "jax/_src/scipy/special.py": (
        "betaln xlogy xlog1py ndtr ndtri log_ndtr logit erfcx erfcinv i0 i1 multigammaln "
        "expi exp1 spence hyp1f1 hyp2f1 owens_t zeta"
    ),
    "numpyro/distributions/continuous.py": "Beta",  # the class, with all its methods
    "numpyro/distributions/util.py": "binary_cross_entropy_with_logits clamp_probs log1mexp",
    "numpyro/distributions/transforms.py": "clipped_expit",
}
# These do branch, but the arbitrary signs of their factorisation cancel.
_SIGN_FREE = {"jax/_src/numpy/linalg.py": "pinv lstsq"}
_LISTS = [*_SMOOTH.items(), *_SIGN_FREE.items()]
_FILES_BY_NAME: dict[str, tuple[str, ...]] = {
    name: tuple(file for file, listed in _LISTS if name in listed.split())
    for _, names in _LISTS
    for name in names.split()
}
_BRANCHING = " ".join(_SIGN_FREE.values()).split()


def listed_name(file: str, function: str) -> str:
    """The listed function that a stack frame lies in, if any. `_name` counts as `name`."""
    name = function.split(".")[0].lstrip("_")
    return name if file.endswith(_FILES_BY_NAME.get(name, ())) else ""


def holds_smooth_functions(file: str) -> bool:
    """Whether a file is one of those that the listed functions come from."""
    return file.endswith(tuple(_SMOOTH))


def is_trusted(node: Node) -> bool:
    """Whether an operation needs no surfaces, on account of the function that it lies in."""
    return node.name in ("svd", "eigh") if node.smooth in _BRANCHING else bool(node.smooth)
