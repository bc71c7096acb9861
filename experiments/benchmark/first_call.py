"""The seconds from a new process to the summary of the README's example, on all cores."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmark import measure

NUTS = """
from numpyro.infer import MCMC, NUTS

options = dict(num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential")
mcmc = MCMC(NUTS(potential_fn=lambda p: -logdensity(p)), progress_bar=False, **options)
starts = jax.tree.map(lambda leaf: jnp.stack([jnp.asarray(leaf)] * 4), start)
mcmc.run(jax.random.key(0), init_params=starts)
mcmc.print_summary()
"""


def seconds_of(code: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    ours = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    model = ours.partition("result = ")[0].replace("import pdmp_jax as pdmp", "")
    with tempfile.TemporaryDirectory() as folder:
        cache = f"import jax; jax.config.update('jax_compilation_cache_dir', {folder!r})\n"
        cache += "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        scripts = {"ours": ours, "NumPyro's NUTS": model + NUTS, "ours, cached": cache + ours}
        seconds_of(cache + ours)
        times = [[seconds_of(code) for code in scripts.values()] for _ in range(3)]
    for name, seconds in zip(scripts, np.median(times, axis=0), strict=True):
        print(f"{name}: {seconds:.1f} s")
    print(measure.hardware())


if __name__ == "__main__":
    main()
