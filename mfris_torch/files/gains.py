"""Path losses that a file keeps apart from its fading."""

from typing import Any

import numpy as np

from mfris_torch.errors import InputError

_MOST_DB = 400


def amplitudes(role: str, gain_db: Any, realizations: int, users: int) -> np.ndarray:
    """Factors that broadcast over the array `role` (B, rows, columns), from power gains in dB.

    The gains are one number, or one for each user, for each realization, or for both.
    """
    try:
        gains = np.asarray(gain_db)
    except ValueError:
        gains = np.asarray(None)
    if gains.dtype.kind not in "iuf" or not (np.abs(gains) <= _MOST_DB).all():
        shown = " ".join(repr(gain_db).split())[:80]
        raise InputError(
            f"the gain of {role} must be a number of dB within {_MOST_DB}, not {shown}"
        )
    gains, B, K = gains.squeeze().astype(float), realizations, 1 if role == "H" else users
    # A list is the users', and a square table has them as columns, as h and g have.
    for shape, table in (((), gains), ((K,), gains), ((B, K), gains), ((K, B), gains.T)):
        if gains.shape == shape:
            return 10 ** (np.atleast_2d(table)[..., None] / 20)
    if gains.shape == (B,):
        return 10 ** (gains[:, None, None] / 20)
    each = "" if role == "H" else f"one for each of {K} users, "
    raise InputError(
        f"the gain of {role} has shape {gains.shape}; give one number, {each}or one for each of "
        f"{B} realizations"
    )
