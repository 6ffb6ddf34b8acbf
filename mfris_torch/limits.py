"""Size limits, checked before anything is allocated."""

from mfris_torch.errors import InputError, require_count

MAX_REALIZATIONS = 10_000_000
MAX_ANTENNAS = 1024
MAX_USERS = 32
MAX_STREAMS = 64
# The best decoding order is found over all subsets of the users.
MAX_NOMA_USERS = 8
MAX_ELEMENTS = 16_384
MAX_CHANNEL_ENTRIES = 2**30
MAX_AO_ELEMENTS = 512
MAX_AO_ANTENNAS = 32
MAX_LMI_ORDER = 65
MAX_SETTINGS_BYTES = 2**20
MAX_CHECKPOINT_BYTES = 2**30
MAX_EFFORT = 100
MAX_SEED = 2**63 - 1


def check_sizes(realizations: int, antennas: int, users: int, elements: int) -> None:
    """Raise unless channels of these sizes are within the limits."""
    require_count("the number of realizations", realizations, high=MAX_REALIZATIONS)
    require_count("the number of antennas", antennas, high=MAX_ANTENNAS)
    require_count("the number of users", users, high=MAX_USERS)
    require_count("the number of elements", elements, high=MAX_ELEMENTS)
    entries = realizations * (users * antennas + elements * (antennas + users))
    if entries > MAX_CHANNEL_ENTRIES:
        raise InputError(
            f"the channels would hold {entries:,} entries, over the limit of "
            f"{MAX_CHANNEL_ENTRIES:,}; split the realizations into several sets"
        )


def check_seed(seed: int) -> None:
    """Raise unless `seed` fits the random generators."""
    require_count("seed", seed, low=0, high=MAX_SEED)
