"""What scouting raises. Each goal weighs the rates, steps the powers, and values a start."""

from mfris_torch.solvers.modes.uplink.goals.rates import GeometricMean, RateSum
from mfris_torch.solvers.modes.uplink.goals.targets import FlooredSum, LeastPower, LeastRate
from mfris_torch.solvers.modes.uplink.state import Constants


def goal_of(constants: Constants) -> RateSum:
    """That of a problem."""
    if constants.floors is None:
        return (GeometricMean if constants.proportional else RateSum)(constants)
    if constants.max_min:
        return LeastRate(constants)
    return (LeastPower if constants.saves_power else FlooredSum)(constants)
