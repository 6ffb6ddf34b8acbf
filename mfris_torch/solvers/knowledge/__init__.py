"""What is known of the channels: exactly, within bounds, or up to Gaussian errors."""

from mfris_torch.physics.estimation import Variances
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.knowledge.bounded import Bounded
from mfris_torch.solvers.knowledge.exact import Exact
from mfris_torch.solvers.knowledge.gaussian import Gaussian
from mfris_torch.solvers.problem import ActiveProblem

_KINDS: dict[type, type[Exact]] = {type(None): Exact, Radii: Bounded, Variances: Gaussian}


def knowledge_of(active: ActiveProblem) -> Exact:
    """The signals and the energy of a problem, under its errors."""
    return _KINDS[type(active.errors)](active)
