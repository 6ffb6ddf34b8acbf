"""Training batches for the scripts of this folder, over the scenarios of recipe.toml."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.physics.channels import Channels
from mfris_torch.training.batches import batch_of, fresh_channels
from mfris_torch.training.recipe import Family, load_recipe

FAMILIES = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
_SIZES = {"elements": (48, 160), "antennas": (2, 8), "users": (2, 4), "power_dbm": (33, 42)}
_LINKS = {"direct_loss_db": (10, 40), "rician_db": (-10, 10), "surface_y": (2, 20)}
# The last receiver may hear no more of the streams than of the noise.
_UNDERLAY = mfris.Objective(lambda x: x.rates.sum(1), lambda x: 1 - x.snr[:, -1].sum(1), streams=2)
# The problems on which the constants of other objectives act.
OTHER_PROBLEMS = [
    Family(mfris.load_scenario("blocked", **keys), _SIZES | _LINKS | vary)
    for keys, vary in (
        ({"objective": "max-min"}, {}),
        ({"objective": "proportional-fair"}, {"users": (2, 6)}),
        ({"objective": "energy-efficiency"}, {"pa_efficiency": (0.2, 0.8)}),
        ({"objective": "min-power", "min_rate": 1}, {"min_rate": (1, 5), "antennas": (4, 8)}),
        ({"objective": "secrecy", "eavesdroppers": 1}, {"users": (3, 6)}),
        ({"objective": _UNDERLAY}, {"users": (3, 3)}),
        ({"objective": "max-min", "access": "noma"}, {}),
        ({"objective": "max-min", "access": "rsma"}, {"antennas": (2, 4)}),
        ({"objective": "min-power", "min_rate": 1, "access": "rsma"}, {"users": (3, 6)}),
        ({}, {"min_rate": (1, 5), "antennas": (4, 8)}),
        ({}, {"nmse": (0.001, 0.15)}),
        ({}, {"phase_bits": (1, 3), "users": (1, 4)}),
    )
]


def _total_power(link: mfris.Link) -> Tensor:
    return link.transmit_power + link.surface_power


def _echo(link: mfris.Link) -> Tensor:
    steering = torch.exp(1j * torch.arange(link.v.shape[1])).to(link.v)
    return ((steering * link.v)[:, None] @ link.channels.H @ link.F).abs().square().sum((1, 2))


_ACTIVE = {"surface": "active", "supply_mw": 100}
_SUPPLIES = {"supply_mw": (40, 300), "elements": (24, 96), "antennas": (4, 6)}
# Those that pay for the surface, or have constraints of their own.
OWN_PROBLEMS = [
    Family(mfris.load_scenario("blocked", objective=objective, **keys), _SIZES | vary)
    for keys, vary in ((_ACTIVE, _SUPPLIES), ({"supply_mw": 20}, {"antennas": (4, 6)}))
    for objective in (
        mfris.Objective(lambda x: x.rates.sum(1) / (_total_power(x) + 0.03)),
        mfris.Objective(lambda x: x.rates.sum(1) - 0.3 * x.alpha.sum(1)),
        mfris.Objective(lambda x: 1 / _total_power(x), lambda x: x.rates - 3),
        mfris.Objective(_echo, lambda x: x.rates - 1),
    )
]
_LARGE = {"antennas": (4, 12), "users": (2, 8), "rician_db": (-10, 20), "noise_dbm": (-90, -65)}
# Those with many active elements, or with a first hop of low rank.
SLOW_DESIGNS = [
    Family(mfris.load_scenario("blocked", **keys), _LARGE | {"elements": (32, 300)} | vary)
    for keys, vary in (
        ({"surface": "passive"}, {"power_dbm": (10, 40), "surface_y": (2, 40)}),
        ({"surface": "passive"}, {"power_dbm": (10, 40), "scattering_paths": (3, 10)}),
        (_ACTIVE, {"power_dbm": (10, 30), "supply_mw": (40, 200)}),
        ({}, {"power_dbm": (40, 46), "elements": (100, 300)}),
        ({}, {"power_dbm": (33, 42), "rician_db": (8, 20), "direct_loss_db": (30, 60)}),
        ({}, {"power_dbm": (33, 42), "scattering_paths": (2, 6), "direct_loss_db": (30, 60)}),
    )
]
_SHORT = {
    "users": (1, 4),
    "power_dbm": (35.5, 36.5),
    "direct_loss_db": (15, 50),
    "rician_db": (0, 6),
}
# Those with a count that the surface can barely power.
SHORT_OF_ENERGY = [
    Family(mfris.load_scenario("blocked", surface=surface), _SHORT | {"active_elements": counts})
    for surface, counts in (("mf", (14, 25)), ("self-sustaining", (19, 30)))
]
# The chance of a narrow angular spread with few paths and otherwise, and its range in nepers.
_NARROW_WITH_PATHS, _NARROW, _DECAY = 0.7, 0.1, (1.0, 3.5)


def draw_batch(rows: int, rng: np.random.Generator) -> Task:
    """Realizations of one random scenario."""
    channels, scenario = fresh_channels(FAMILIES, rows, rng)
    if rng.random() < (_NARROW_WITH_PATHS if scenario.scattering_paths else _NARROW):
        channels = narrowed(channels, rng)
    return batch_of(channels, scenario, rng, compile=False)


def narrowed(channels: Channels, rng: np.random.Generator) -> Channels:
    """The channels as a base station sees them through a narrow sector, at the same powers.

    The surface then lies among the users, so beams that null those can hardly turn to it.
    """
    rows, _, antennas = channels.h.shape
    normal = torch.from_numpy(rng.standard_normal((rows, antennas, antennas, 2)))
    basis = torch.linalg.qr(torch.view_as_complex(normal)).Q.to(channels.h)
    gains = (-rng.uniform(*_DECAY) * torch.linspace(0, 1, antennas).square()).exp()
    mixing = (basis * gains) @ basis.mH

    def mixed(hop: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
        before, after = (x.norm(dim=(1, 2), keepdim=True) for x in (hop, hop @ matrix))
        return hop @ matrix * (before / after).nan_to_num(0.0)

    return Channels(mixed(channels.h, mixing.conj()), mixed(channels.H, mixing), channels.g)
