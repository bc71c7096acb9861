"""Several devices and several processes, each in Pythons of their own."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import assert_mean

ROOT = Path(__file__).parents[2]
STEP = """
import jax.numpy as jnp, numpy as np, pdmp_jax as pdmp, tests.helpers

def run(**options):
    step = lambda x: 2.0 * (x > 0) - x**2 / 2
    return pdmp.sample(jax.random.key(0), step, 0.0, num_chains=3, **options).draws
"""
NUMPYRO = """
import numpyro
from pdmp_jax.integrations.numpyro import PDMP

def model():
    x = numpyro.sample("x", numpyro.distributions.Normal())
    numpyro.factor("wall", jnp.where(x > 1, 0.0, -jnp.inf))

options = dict(num_warmup=300, num_samples=2000, num_chains=2, progress_bar=False)
mcmc = numpyro.infer.MCMC(PDMP(model), **options)
mcmc.run(jax.random.key(0))
"""


def finish(*scripts):
    processes = [subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) for script in scripts]
    try:
        assert [process.wait(300) for process in processes] == [0] * len(scripts)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.long
def test_two_devices(tmp_path):
    finish(
        "import jax; jax.config.update('jax_num_cpu_devices', 2)"
        + STEP
        + NUMPYRO
        + f"np.savez(r'{tmp_path}/out.npz', both=run(), one=run(devices=jax.devices()[:1]), "
        + "parallel=mcmc.get_samples(group_by_chain=True)['x'])"
    )
    found = np.load(tmp_path / "out.npz")
    assert found["both"].shape == (3, 1000)
    assert_mean(found["both"] > 0, 0.880797)
    np.testing.assert_array_equal(found["both"], found["one"])
    assert_mean(found["parallel"], 1.525135)


@pytest.mark.large
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(
        *(
            f"import jax; jax.distributed.initialize('{address}', 2, {rank}, "
            + f"coordinator_bind_address='{address}')"
            + STEP
            + f"np.save(r'{tmp_path}/{rank}.npy', run())"
            for rank in range(2)
        )
    )
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in range(2))
    np.testing.assert_array_equal(first, second)
    assert len(np.unique(first[:, 0])) == 3
    assert_mean(first > 0, 0.880797)
