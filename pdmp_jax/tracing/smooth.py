"""Library functions that branch only for accuracy, and so add no surfaces.

They are known by file and name, so a user's own function called `softplus` is not among them.
Whatever is not listed is searched for surfaces, which costs time but is never wrong.
"""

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
        "expi expn exp1 spence hyp1f1 hyp2f1 owens_t zeta"
    ),
    "numpyro/distributions/util.py": "binary_cross_entropy_with_logits clamp_probs log1mexp",
    "numpyro/distributions/transforms.py": "clipped_expit",
}
_FILES_BY_NAME: dict[str, tuple[str, ...]] = {
    name: tuple(file for file, listed in _SMOOTH.items() if name in listed.split())
    for name in " ".join(_SMOOTH.values()).split()
}


def is_smooth(file: str, function: str) -> bool:
    """Whether a stack frame lies in a listed function, or in its private twin."""
    return file.endswith(_FILES_BY_NAME.get(function.split(".")[0].lstrip("_"), ()))
