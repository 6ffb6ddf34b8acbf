"""How a step pursues the objective: a sum or a fair rate in closed form, or any by autograd."""

from mfris_torch.solvers.aims.fair import Fair
from mfris_torch.solvers.aims.general import General
from mfris_torch.solvers.aims.sum_rate import SumRate
from mfris_torch.solvers.problem import ActiveProblem


def aim_of(active: ActiveProblem) -> SumRate:
    """The fastest aim that covers the problem's objective."""
    if active.rules.original is not None:
        return General(active)
    return (Fair if active.rules.serves_all else SumRate)(active)
