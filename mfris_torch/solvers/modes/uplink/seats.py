"""With more users than antennas, a start holds only the few that it serves: one in each seat.

`users` (B, n, S) says who sits where, or is None if all K users have a seat.
"""

from torch import Tensor

from mfris_torch.solvers.modes.uplink.state import Starts


def seated(starts: Starts, seats: int) -> Starts:
    """The starts with only their strongest users."""
    if seats == starts.powers.shape[1]:
        return starts
    powers, users = starts.powers.topk(seats, 1)
    return starts._replace(
        users=users,
        powers=powers / powers.sum(1, keepdim=True),
        served=starts.served.gather(1, users),
        weights=starts.weights.gather(1, users),
    )


def by_seat(values: Tensor, users: Tensor | None) -> Tensor:
    """Each user's values (B, K, ..., S) as those of each seat. S may be 1 before."""
    if users is None:
        return values
    return values.expand(*values.shape[:-1], users.shape[2]).gather(1, _index(users, values))


def by_user(values: Tensor, users: Tensor | None, count: int) -> Tensor:
    """The inverse of `by_seat` for `count` users, and zero for those without a seat."""
    if users is None:
        return values
    zeros = values.new_zeros(values.shape[0], count, *values.shape[2:])
    return zeros.scatter(1, _index(users, values), values)


def _index(users: Tensor, like: Tensor) -> Tensor:
    return users[:, :, *[None] * (like.dim() - 3)].expand(-1, -1, *like.shape[2:-1], -1)
