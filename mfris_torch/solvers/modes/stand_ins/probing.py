"""Which rates can stand in for an objective. For one's own, its slopes at a first design tell."""

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix, off_diagonal
from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.starts import first_population
from mfris_torch.solvers.point import Slopes
from mfris_torch.solvers.problem import Problem, StandIn
from mfris_torch.solvers.refinement.candidates import Candidates, Trial

# A starved user's amplitude over the weakest's, and the factor by which a fair objective then
# raises their weight.
_STARVED, _LEANING = 0.05, 1.3
# A slope below this part of a function's steepest is taken for rounding.
_NEGLIGIBLE = 1e-4
# The stiffness above which a first hop counts as of rank one.
_STIFF = 0.8


def stand_ins(problem: Problem, link: LinkBudget, draws: Draws) -> dict[StandIn, Tensor]:
    """Those that are worth a search, each with its rows. Every row has at least one."""
    rules, (_, users, antennas) = problem.rules, problem.direct.shape
    # The geometric mean needs a stream for each user. Without a null for each it is a guess.
    one_each, overloaded = not rules.serves_all and 1 < rules.streams <= users, users > antennas
    if not rules.is_own or users == 1:
        rows = torch.arange(len(problem), device=link.beam.device)
        if rules.objective == "proportional-fair" and one_each:
            return {"rates": rows, "fair": rows} if overloaded else {"fair": rows}
        return {"rates": rows}
    design = first_population(problem.ruled(stand_in="fair"), link, draws, 1, 0)
    shares, nulls = _uses_of_streams(slopes := slopes_at(Trial.of(problem, design)))
    unicast = nulls | ~shares
    fair = torch.zeros_like(unicast)
    if one_each:
        fair = _singles_users_out(slopes)
        fair = fair if fair.all() else fair | _is_fair(problem, design)
        fair = fair & ~(shares & (rules.streams < users))  # It would leave a wanted listener out.
    # Behind a first hop of rank one nulls are dear, and a value alone may prefer to starve users.
    stiff = (link.stiffness > _STIFF) & (users > 2 and not rules.has_own_constraints)
    suits: dict[StandIn, Tensor] = {
        "rates": unicast & (~fair | overloaded | stiff),
        "fair": unicast & fair,
        "groups": shares & nulls,
        "multicast": ~unicast,
    }
    return {name: rows for name, x in suits.items() if len(rows := x.nonzero()[:, 0])}


def slopes_at(trial: Trial) -> Slopes:
    """Those of the Lagrangian."""
    return aim_of(trial.active).slopes(trial.state.point, trial.state.prices)


def _uses_of_streams(slopes: Slopes) -> tuple[Tensor, Tensor]:
    """Where (B,) the value wants a stream at another than its own receiver, and where anything
    wants one kept away. Constraints speak for a value that is only of the power.
    """
    assert slopes.pieces is not None
    received, is_term = slopes.pieces.received, slopes.pieces.groups.sum(1) > 0
    steepest = received.abs().amax((2, 3))
    least = _NEGLIGIBLE * steepest[..., None, None]
    others = off_diagonal(received.shape[2], received, received.shape[3])
    speaks = is_term | ~(is_term & (steepest > 0)).any(1, keepdim=True)
    wanted = (received * others > least).flatten(2).any(2)
    return (wanted & speaks).any(1), (received < -least).flatten(1).any(1)


def _singles_users_out(slopes: Slopes) -> Tensor:
    """Where (B,) several users each have a constraint of their own, or a term of one minimum."""
    assert slopes.pieces is not None
    heard, groups = slopes.pieces.received.diagonal(dim1=2, dim2=3) != 0, slopes.pieces.groups
    alone = (heard & (heard.sum(2, keepdim=True) == 1)).to(groups)
    members = torch.cat([groups, 1 - groups.sum(1, keepdim=True)], 1)
    return ((members @ alone > 0).sum(2) > 1).any(1)


def _is_fair(problem: Problem, design: Candidates) -> Tensor:
    """Where (B,) a user's weight rises once that user is starved, whom a sum might drop."""
    rows, users = len(problem), problem.rules.streams
    active, state = Trial.of(problem, design.repeat(users))
    point, starved = state.point, identity_matrix(users, design.value)
    # Below the weakest user, who may already have nearly all of the weight.
    signals = abs2(point.amplitudes.diagonal(dim1=1, dim2=2)) + TINY
    left = _STARVED * (signals.amin(1, keepdim=True) / signals).sqrt()
    F = point.F * torch.where(starved.repeat(rows, 1) > 0, left, 1)[:, None]
    trial = Trial.at(active, aim_of(active).evaluate(F, point.v))
    own = slopes_at(trial).received.diagonal(dim1=1, dim2=2)
    weights = own.clamp_min(0) * (1 + abs2(trial.state.point.amplitudes[:, :users]).sum(2))
    shares = (weights / (weights.sum(1, keepdim=True) + TINY)).unflatten(0, (rows, users))
    usual = (shares * (1 - starved)).sum(1) / (users - 1)
    return (shares.diagonal(dim1=1, dim2=2) > _LEANING * usual + 0.1 / users).any(1)
