"""Small scenarios and designs that several test files use."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import psutil
import torch

import mfris_torch as mfris

PAPER, BLOCKED = mfris.load_scenario("paper"), mfris.load_scenario("blocked")
# Eight elements can power a few of themselves at this power.
TINY = BLOCKED.replace(elements=8, users=2, antennas=2, power_dbm=45)
QUICK_AO = mfris.AOSettings(starts=1, mode_passes=1, trial_rounds=2, final_rounds=3)
TINY_FLAGS = "--scenario blocked --set elements=8 users=2 antennas=2 power_dbm=45"
QUICK_AO_FLAGS = "--ao starts=1 mode_passes=1 trial_rounds=2 final_rounds=3"


def draw(scenario, count=4, seed=0, dtype=torch.complex128):
    return mfris.generate_channels(scenario, count, seed, dtype=dtype)


def random_design(channels, scenario, seed=0):
    """Full power and random modes and gains; not necessarily feasible."""
    generator = torch.Generator().manual_seed(seed)
    F, v = (
        torch.randn(x.shape, dtype=x.dtype, generator=generator)
        for x in (channels.h.mT, channels.g[:, 0])
    )
    alpha = (torch.rand(v.shape, generator=generator) < 0.3).to(v.real.dtype)
    return F * scenario.power**0.5 / F.norm(dim=(1, 2), keepdim=True), v * alpha, alpha


def no_surface(channels, scenario):
    return mfris.solve(channels, scenario.replace(surface="none"), "search").objective


def assert_sound(channels, solution):
    """Feasible by the check itself, binary, finite, and no worse than no surface."""
    design = (solution.F, solution.v, solution.alpha)
    assert mfris.check_feasibility(
        channels, *design, solution.scenario, v_refract=solution.v_refract
    )
    assert solution.feasible.all()
    assert set(solution.alpha.unique().tolist()) <= {0, 1}
    assert solution.rates.isfinite().all()
    bare = mfris.solve(channels, solution.scenario.replace(surface="none"), "search")
    assert ((solution.objective >= bare.objective * (1 - 1e-4) - 1e-12) | ~bare.feasible).all()


def command(line):
    return [sys.executable, "-m", "mfris_torch", *line.split()]


def _hear_interrupts():
    # A shell starts background jobs with SIGINT ignored, which children inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def running(arguments, cwd):
    """A real process, killed with its children when the block ends."""
    with open(cwd / "processes.log", "a") as log:
        process = psutil.Popen(
            arguments, cwd=cwd, stdout=log, stderr=subprocess.STDOUT, preexec_fn=_hear_interrupts
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.wait()


def wait_for(condition, seconds=180):
    """The limit only stops a broken run from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


@cache
def reference_rates(scenario, count, seed):
    """The rates without a surface and of `search`, which several tests measure against."""
    channels = draw(scenario, count, seed)
    return no_surface(channels, scenario), mfris.solve(channels, scenario, "search").objective


def gain_share(solution, scenario, count, seed):
    floor, best = reference_rates(scenario, count, seed)
    return float((solution.objective - floor).mean() / (best - floor).mean())
