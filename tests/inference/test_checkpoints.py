"""A run goes on from its checkpoint as if it had never stopped, and harms no other's file."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax.inference import identity
from pdmp_jax.results import archive
from pdmp_jax.running import journal, runner
from pdmp_jax.running.runner import Runner
from tests.helpers import KEY
from tests.inference.killed import MOMENTS
from tests.kernels.test_local import one_link_missed, spins  # noqa: F401  (a fixture)
from tests.results.kinds import COUNTS, KINDS, START, assert_same, step

run = KINDS["adjusted"]


@pytest.fixture(scope="module")
def unbroken():
    return run()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def watch(monkeypatch):
    """Makes a step take 5 seconds, in blocks of 5. Keeps each file, and counts the steps."""
    seen = SimpleNamespace(steps=0, files=[], before_block=lambda part: None)
    block, write = Runner._timed_block, archive.write

    def counted(self, kernel, part, *rest):
        seen.before_block(part)
        seen.steps += int(part.num_steps)
        return block(self, kernel, part, *rest)

    def copied(path, sections):
        write(path, sections)
        seen.files.append((seen.steps, path.read_bytes()))

    clock = SimpleNamespace(monotonic=lambda: 5.0 * seen.steps, perf_counter=lambda: 0.0)
    monkeypatch.setattr(Runner, "_timed_block", counted)
    monkeypatch.setattr(archive, "write", copied)
    monkeypatch.setattr(Runner, "_block", property(lambda _: 5, lambda *_: None), raising=False)
    monkeypatch.setattr(journal, "time", clock)
    monkeypatch.setattr(runner, "time", clock)
    return seen


def stopped(call, watch, path, at):
    """The result of a call that gets Ctrl-C at the first block from the step of this number on."""

    def interrupt(part):
        if part.first >= at:
            watch.before_block = lambda part: None
            raise KeyboardInterrupt

    watch.before_block = interrupt
    with pytest.warns(pdmp.SamplingWarning, match="Interrupted"):
        return call(checkpoint=path)


def head(result, count):
    return jax.tree.map(lambda x: x[:, :count], (result.draws, result.logdensity, result.info))


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.long] * (kind != "adjusted")) for kind in KINDS]
)
def test_each_kind_of_run_saves_every_minute_and_goes_on_bit_for_bit(kind, watch, path):
    plain = KINDS[kind]()
    total, watch.steps = watch.steps, 0
    assert_same(KINDS[kind](checkpoint=path), plain)
    assert_same(pdmp.load(path), plain)
    times, files = zip(*watch.files, strict=True)
    assert (times[0], times[-1]) == (0, total)
    assert total - 60 in times  # the end of warm-up
    assert 5 * np.diff(times).max() <= 60
    tuned = times.index(total - 60)
    for place in (3, tuned - 2, -4, -1):
        path.write_bytes(files[place])
        if (count := times[place] - (total - 60)) > 0:
            assert_same(head(pdmp.load(path), None), head(plain, count))
        watch.steps = 0
        assert_same(found := KINDS[kind](checkpoint=path), plain)
        assert watch.steps == total - times[place]
    assert found.to_arviz().keys() == plain.to_arviz().keys()


@pytest.mark.large
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_that_is_killed_again_and_again(unbroken, path, tmp_path):
    cache, counts, copy = jax.config.jax_compilation_cache_dir, [], tmp_path / "copy.npz"
    light = jax.config.read("jax_disable_most_optimizations")  # other code would round otherwise
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": str(int(light))}
    for moment in MOMENTS:
        command = [sys.executable, "-m", "tests.inference.killed", path, moment, cache]
        child = subprocess.run(command, cwd=Path(__file__).parents[2], env=settings)
        assert child.returncode == -signal.SIGKILL
        assert len([*tmp_path.glob("*.partial")]) == (not moment.startswith("in "))
        counts.append(archive.read(path, "journal")["journal"]["notes"]["count"])
        assert_same(run(checkpoint=shutil.copy(path, copy)), unbroken)
    assert counts == [32, 100, 121, 135]
    assert_same(run(checkpoint=path), unbroken)
    assert not [*tmp_path.glob("*.partial")]


def test_ctrl_c_loses_nothing(unbroken, watch, path):
    assert stopped(run, watch, path, -60).logdensity.shape == (4, 0)
    with pytest.raises(ValueError, match="still in warm-up"):
        pdmp.load(path)
    assert_same(head(stopped(run, watch, path, 35), None), head(unbroken, 35))
    assert_same(head(pdmp.load(path), None), head(unbroken, 35))
    assert_same(run(checkpoint=path), unbroken)
    assert watch.steps == 160


@pytest.mark.long
def test_ctrl_c_in_an_adapter_keeps_nothing_of_its_work(path, monkeypatch):
    plain = KINDS["tempered"]()
    repeat = Runner.repeat

    def interrupted(self, *args):  # in the loop in which tempering recruits modes
        self.stop()
        return repeat(self, *args)

    monkeypatch.setattr(Runner, "repeat", interrupted)
    with pytest.warns(pdmp.SamplingWarning, match="Interrupted"):
        KINDS["tempered"](checkpoint=path)
    monkeypatch.undo()
    assert_same(KINDS["tempered"](checkpoint=path), plain)


def test_a_resumed_run_keeps_a_checkpoint(unbroken, watch, path):
    def more(**options):
        return run(resume=unbroken, num_warmup=0, **options)

    stopped(more, watch, path, 30)
    with pytest.raises(ValueError, match="`resume` differs"):
        run(resume=more(), num_warmup=0, checkpoint=path)
    assert_same(more(checkpoint=path), more())


@jax.tree_util.register_dataclass
@dataclass
class Position:
    x: jax.Array
    y: jax.Array


def test_a_position_keeps_its_class(watch, path):
    def call(**options):
        return run(target=lambda p: step(vars(p)), initial_position=Position(**START), **options)

    stopped(call, watch, path, 30)
    for _ in range(2):
        assert_same(call(checkpoint=path), call())


DATA = np.linspace(-1, 1, 1000, dtype=np.float32)


def density(data=DATA, power=2, wall=50.0):
    def logdensity(x):
        return jnp.where(x < wall, -jnp.mean((data - x) ** 2) - x**power, -jnp.inf)

    return logdensity


def untuned(**options):
    usual = {"target": density(), "initial_position": 0.0, "num_warmup": 0, "num_draws": 5}
    return run(**usual | options)


OTHERS = {
    "one datum, by one bit": (
        "target",
        {"target": density(np.r_[np.nextafter(DATA[0], 0), DATA[1:]])},
    ),
    "a power": ("target", {"target": density(power=4)}),
    "a wall that no chain meets": ("target", {"target": density(wall=60.0)}),
    "key": ("rng_key", {"rng_key": jax.random.key(1)}),
    "start": ("initial_position", {"initial_position": 0.5}),
    "chains": ("num_chains", {"num_chains": 3}),
    "draws": ("num_draws", {"num_draws": 6}),
    "warm-up": ("num_warmup", {"num_warmup": 10}),
    "process": ("sampler", {"sampler": pdmp.zig_zag()}),
    "kicks": ("sampler.num_kicks", {"sampler": pdmp.adjusted(num_kicks=3)}),
    "step": ("step_time", {"step_time": 1.0}),
    "events": ("max_events", {"max_events": 99}),
    "method": ("chain_method", {"chain_method": "vectorized"}),
}


@pytest.mark.parametrize("change", OTHERS)
def test_another_calls_checkpoint_is_refused_and_left_alone(change, watch, path):
    name, options = OTHERS[change]
    untuned(checkpoint=path)
    for _, content in watch.files:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"left as it is: `{name}` differs"):
            untuned(checkpoint=path, **options)
        assert path.read_bytes() == content


def terms_in(order, sign=1):
    """The same density for any order, as when a program loops over a set."""

    def logdensity(x):
        terms = {"left": lambda: jnp.abs(x + 1), "right": lambda: 2 * jnp.abs(x - 1)}
        found = {name: terms[name]() for name in order}
        return -(x**2) + jnp.subtract(*[found["left"], found["right"]][::sign])

    return logdensity


@pytest.mark.long
def test_a_target_that_is_traced_in_another_order_is_the_same(watch, path, tmp_path):
    def call(order=("left", "right"), sign=1, **options):
        return untuned(target=terms_in(order, sign), num_draws=20, **options)

    stopped(call, watch, path, 10)
    with pytest.raises(ValueError, match="`target` differs"):
        call(sign=-1, checkpoint=path)
    # A sum in another order may round otherwise.
    np.testing.assert_allclose(call(("right", "left"), checkpoint=path).draws, call().draws, 1e-4)

    named = partial(call, sampler=pdmp.zig_zag())  # whose chains hold a side for each surface
    stopped(named, watch, tmp_path / "named.npz", 10)
    with pytest.warns(pdmp.SamplingWarning, match="its 10 draws are kept"):
        named(("right", "left"), checkpoint=tmp_path / "named.npz")


@pytest.mark.long
@pytest.mark.usefixtures("one_link_missed")
def test_a_warm_up_that_is_made_again_keeps_only_the_later_draws(watch, path):
    call = partial(run, target=spins(), initial_position=np.zeros(6, int))
    plain = call()
    assert plain.state["dropped"]
    stopped(call, watch, path, 30)
    assert_same(head(pdmp.load(path), None), head(plain, 30))
    assert pdmp.load(path).state["dropped"]
    assert_same(call(checkpoint=path), plain)


@pytest.mark.long
def test_data_in_a_model_or_behind_a_callback_are_seen(path, tmp_path):
    KINDS["model"](checkpoint=path)
    with pytest.raises(ValueError, match="`target` differs, in its code or its data"):
        KINDS["model"](checkpoint=path, counts=COUNTS[::-1])

    def black_box(mean):
        return lambda x: jax.pure_callback(lambda x: -np.square(x - np.float32(mean)), x, x)

    options = {"checkpoint": tmp_path / "box.npz"}
    assert_same(untuned(target=black_box(1), **options), untuned(target=black_box(1), **options))
    with pytest.raises(ValueError, match="`target` differs"):
        untuned(target=black_box(1.01), **options)


def test_a_file_that_is_no_checkpoint_is_left_alone(unbroken, path):
    untuned(checkpoint=path)
    cut = path.read_bytes()[:-9]
    unbroken.save(path)
    files = {"is a saved result": path.read_bytes(), "cut short": cut, "no .npz": b"a,b\n1,2\n"}
    for words, content in files.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            untuned(checkpoint=path)
        assert path.read_bytes() == content
    path.write_bytes(b"")
    assert_same(untuned(checkpoint=path), pdmp.load(path))


def test_a_file_that_another_has_written_meanwhile_is_left_alone(unbroken, watch, path):
    def intrude(part):
        if part.first == 15:
            unbroken.save(path)

    watch.before_block = intrude
    with pytest.raises(pdmp.SamplingError, match="something else has written to it"):
        run(checkpoint=path)
    assert_same(pdmp.load(path), unbroken)


@pytest.mark.parametrize(("full_from", "drawn"), [(35, 0), (125, 30), (160, 60)])
def test_a_full_disk_keeps_the_draws(full_from, drawn, unbroken, watch, path, monkeypatch):
    def synced(descriptor):
        if watch.steps >= full_from:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", synced)
    with pytest.raises(pdmp.SamplingError, match="No space left") as caught:
        run(checkpoint=path)
    monkeypatch.undo()
    assert_same(head(caught.value.result, None), head(unbroken, drawn))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [watch.files[-1][1]]
    assert_same(run(checkpoint=path), unbroken)


def test_a_run_that_fails_does_so_again(path):
    for _ in range(2):
        with pytest.raises(pdmp.SamplingError, match="OUTSIDE_SUPPORT; chain 0 at x=70"):
            untuned(initial_position=70.0, checkpoint=path)


def test_bad_arguments_are_named_before_any_step(watch, path):
    with pytest.raises(ValueError, match="`checkpoint` needs a plain call"):
        jax.jit(lambda key: untuned(rng_key=key, checkpoint=path))(KEY)
    with pytest.raises(TypeError, match="checkpoint must be the path of a file"):
        untuned(checkpoint=True)
    with pytest.raises(FileNotFoundError, match="no folder"):
        untuned(checkpoint=path / "run.npz")
    assert (watch.steps, path.exists()) == (0, False)


def upgrade(monkeypatch, name):
    """Be a later release, whose warm-up has other parts and whose tracing gives other graphs."""
    monkeypatch.setattr(identity, "_code", lambda: name)
    monkeypatch.setattr(identity, "_operations", lambda density: name)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_later_release_keeps_the_draws_and_the_tuning(kind, watch, path, monkeypatch):
    first = stopped(KINDS[kind], watch, path, 40)
    upgrade(monkeypatch, "later")
    watch.steps, watch.files = 0, []
    with pytest.warns(pdmp.SamplingWarning, match="its 40 draws are kept"):
        found = KINDS[kind](checkpoint=path)
    assert (watch.steps, found.logdensity.shape) == (20, (4, 60))
    assert_same(head(found, 40), head(first, 40))
    np.testing.assert_allclose(found.state["basis"], first.state["basis"], rtol=1e-6)
    np.testing.assert_array_equal(found.state.get("round_trips"), first.state.get("round_trips"))

    path.write_bytes(watch.files[-2][1])  # what it draws is itself safe from a kill
    assert_same(KINDS[kind](checkpoint=path), found)
    assert watch.steps == 30
    upgrade(monkeypatch, "later still")
    assert_same(KINDS[kind](checkpoint=path), found)


def test_a_later_release_warms_up_again_and_knows_its_target(unbroken, watch, path, monkeypatch):
    stopped(run, watch, path, -30)
    upgrade(monkeypatch, "later")
    with pytest.raises(ValueError, match="`target` differs"):
        run(target=lambda p: step(p) + 0.01 * p["x"], checkpoint=path)
    with pytest.warns(pdmp.SamplingWarning, match="starts again"):
        assert_same(run(checkpoint=path), unbroken)


def test_another_machine_may_round_the_data_otherwise(watch, path, monkeypatch):
    call = partial(untuned, num_draws=20)
    stopped(call, watch, path, 10)
    content = path.read_bytes()
    monkeypatch.setattr(identity, "_machine", lambda: "another")
    assert_same(call(checkpoint=path), call())
    path.write_bytes(content)
    with pytest.raises(ValueError, match="`target` differs"):
        call(target=density(DATA * np.float32(1.01)), checkpoint=path)
    with pytest.warns(pdmp.SamplingWarning, match="its 10 draws are kept"):
        call(target=density(DATA * np.float32(1 + 3e-7)), checkpoint=path)


@pytest.mark.long
def test_a_run_goes_on_after_its_callback_has_raised(watch, path):
    def simulator(x):
        if 15 < watch.steps < 100:
            raise OSError("the licence has run out")
        return -np.square(x)

    call = partial(untuned, target=lambda x: jax.pure_callback(simulator, x, x), num_draws=30)
    with pytest.raises(pdmp.SamplingError, match="after 15 draws.* licence"):
        call(checkpoint=path)
    watch.steps = 100
    found = call(checkpoint=path)
    assert watch.steps == 115
    assert_same(found, call())


def test_the_bar_counts_each_step_once(watch, path, capsys):
    stopped(run, watch, path, 30)
    run(checkpoint=path, progress_bar=True)
    assert "160/160" in capsys.readouterr().err.splitlines()[-1]
