"""Each start's energy balance: the amplifiers' budget, and how far the beams turn to raise it."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.matrices import squared
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Constants, Starts

# The change of log(x / (1 - x)) up to which a parabola describes the rate.
_MOST_TURN = 1.0
# The multiplier raises no user's power more than twentyfold.
_MOST_MARGIN = 0.95
# 1 - rho x is positive at an optimum, but not while x lags behind rho.
_LEAST_UPLINK_POWER = 0.03


def spare_energy(
    shortlist: Shortlist, constants: Constants, starts: Starts, share: Tensor
) -> tuple[Tensor, Tensor]:
    """The mW left for the amplifiers, and their true draw over sum |u|^2: (B, 1, S) each."""
    harvest = shortlist.harvest.at(share)
    each = torch.addcmul(constants.switching, harvest, starts.forgone)
    spare = torch.addcmul(harvest + constants.income, starts.active, each, value=-1)
    return spare, torch.addcmul(shortlist.draw, share, shortlist.draw_slope)


def amplifier_budget(constants: Constants, spare: Tensor) -> Tensor:
    return torch.maximum(spare, TUNED.energy.least_budget * constants.energy_scale)


def amplifier_draw(u: Tensor, cost: Tensor) -> Tensor:
    """What (B, 1, S) the coefficients take of that budget."""
    return (squared(u) * cost).sum(1, keepdim=True)


def funded(shortlist: Shortlist, constants: Constants, starts: Starts) -> Starts:
    """The starts with the budget and the uplink power that their count and multiplier give.

    Their `pole_margin` is at least the shortlist's.
    """
    spare, draw = spare_energy(shortlist, constants, starts, starts.beam_share)
    margin = starts.pole_margin.maximum(shortlist.least_margin)
    return _with_budget(constants, starts._replace(pole_margin=margin), spare, draw)


def update_multiplier(
    shortlist: Shortlist,
    constants: Constants,
    starts: Starts,
    uplink: Reception,
    earned: Tensor,
    surface_gain: Tensor,
    used: Tensor,
) -> Starts:
    """A Newton step on the multiplier: raise it until more energy earns what its beam costs."""
    multiplier, reach, stiffness = uplink.turned()
    along = (reach * uplink.emphasis).sum(1, keepdim=True)
    price = torch.addcmul(earned.sum(1, keepdim=True), multiplier, along).clamp_min(TINY)
    share = (along / price).clamp(1e-4, 1 - 1e-4)
    gain = surface_gain / price
    direct_part = constants.one - (gain / starts.uplink_power).clamp(0, 1)
    tracking = TUNED.energy.least_tracking + TUNED.energy.more_tracking * direct_part
    share = torch.lerp(starts.beam_share, share, tracking)
    spare, draw = spare_energy(shortlist, constants, starts, share)
    harvest_slope = _harvest_slope(shortlist, starts, share)

    # Amplifiers at their limit have no use for more energy, but more elements would.
    unclipped = used.clamp_max(float(constants.amplifies)).square()
    income = torch.addcmul(size := spare.abs(), starts.active, constants.switching).clamp_min(TINY)
    worth = gain * torch.maximum(unclipped, TUNED.energy.count_elasticity * spare / income)
    charge = torch.addcdiv(multiplier, gain * unclipped * shortlist.draw_slope, draw)
    excess = worth.clamp_min(TUNED.energy.least_surface_gain) * harvest_slope - charge * spare
    response = _response(starts, share, stiffness)
    per_logit = torch.addcmul(share, share, share, value=-1)
    curvature = charge.abs() * harvest_slope * per_logit * response
    curvature = torch.addcmul(curvature + size, size * multiplier.abs(), response).clamp_min(TINY)
    most = TUNED.energy.most_logit_step
    step = (excess * response / curvature).clamp(-most, most)
    starts = starts._replace(
        multiplier=multiplier.addcdiv(step, response).clamp_min(-3),
        pole_margin=_margin(shortlist, uplink, step),
        beam_share=share,
    )
    return _with_budget(constants, starts, spare, draw)


def _margin(shortlist: Shortlist, uplink: Reception, step: Tensor) -> Tensor:
    """The `pole_margin` that lets the leading user's power follow a `step` of log(x / (1 - x)).

    The pole moves with u, so near it rho alone would not hold x steady.
    """
    left = (1 - uplink.boost * uplink.leading) * (-TUNED.energy.margin_step * step).exp()
    return (1 - left).clamp_max(_MOST_MARGIN).maximum(shortlist.least_margin)


def balancing_turn(
    shortlist: Shortlist, constants: Constants, starts: Starts, uplink: Reception, price: Tensor
) -> tuple[Tensor, Tensor]:
    """The share (B, 1, S) at which no energy is spare, and the rate lost by turning there.

    That is the `price` of power times the integral of rho dx, to second order.
    """
    share, (multiplier, _, stiffness) = starts.beam_share.clamp(1e-4, 1 - 1e-4), uplink.turned()
    spare = spare_energy(shortlist, constants, starts, share)[0]
    wanted = share - spare / (_harvest_slope(shortlist, starts, share) + TINY)
    step = (wanted.clamp(1e-4, 1 - 1e-4).logit() - share.logit()).clamp(-_MOST_TURN, _MOST_TURN)
    wanted, rise = (share.logit() + step).sigmoid(), step / _response(starts, share, stiffness)
    # Near its pole rho overstates a gain, which is at most that of so much more power for all.
    sinr = uplink.sinr
    most = (uplink.weights * sinr / (1 + sinr)).sum(1, keepdim=True) * step.abs()
    return wanted, torch.maximum(price * (multiplier + rise / 2) * (wanted - share), -most)


def _harvest_slope(shortlist: Shortlist, starts: Starts, share: Tensor) -> Tensor:
    """The slope of the spare energy in x."""
    slope = shortlist.harvest.slope(share).clamp_min(0)
    return torch.addcmul(slope, slope * starts.active, starts.forgone, value=-1)


def _response(starts: Starts, share: Tensor, stiffness: Tensor) -> Tensor:
    """How fast log(x / (1 - x)) rises with the multiplier."""
    return torch.addcdiv(stiffness, share, starts.uplink_power, value=0.5) + 0.05


def _with_budget(constants: Constants, starts: Starts, spare: Tensor, draw: Tensor) -> Starts:
    power = torch.addcmul(constants.one, starts.multiplier, starts.beam_share, value=-1)
    budget = amplifier_budget(constants, spare) / draw
    if not constants.amplifies:  # The count, relaxed, is then all that limits |u|^2.
        budget = starts.active * (TUNED.energy.count_slack if constants.has_modes else 1e12)
    return starts._replace(budget=budget, uplink_power=power.clamp_min(_LEAST_UPLINK_POWER))
