"""From parsed arguments to scenarios, channels and settings."""

import re
import warnings
from argparse import Namespace
from dataclasses import fields
from typing import Any

import mfris_torch as mfris
from mfris_torch.ao_settings import AOSettings
from mfris_torch.cli.objectives import objective_of
from mfris_torch.errors import InputError, OptionWarning, unknown
from mfris_torch.files.scenarios import load_scenario, parse_settings, parse_value, split_setting
from mfris_torch.files.text import plain_ascii
from mfris_torch.scenario import BUILT_IN, PROPAGATION, SIZES, SURFACE_AXES, Scenario


def scenario_of(arguments: Namespace) -> Scenario:
    """--scenario with the changes of --set, and with --objective."""
    changes = parse_settings(arguments.set)
    if getattr(arguments, "objective", None):
        changes["objective"] = objective_of(arguments.objective)
    return load_scenario(arguments.scenario or "paper", **changes)


def channels_of(arguments: Namespace, scenario: Scenario, stream: int = 0) -> "mfris.Channels":
    """The channel files, or else --count newly drawn realizations."""
    count = getattr(arguments, "count", None)
    if bool(arguments.channels) == (count is not None):
        raise InputError("give either a channel file or --count")
    if count is not None:
        return mfris.generate_channels(scenario, count, arguments.seed, stream=stream)
    channels = mfris.load_channels(arguments.channels, **reading_options(arguments))
    warn_of_unused_keys(arguments, scenario, channels.origin)
    return channels


def warn_of_unused_keys(arguments: Namespace, scenario: Scenario, origin: Scenario | None) -> None:
    """Warn of keys that a channel file makes idle, and of those of `origin` that are not in use."""
    named = load_scenario(arguments.scenario or "paper")
    # A built-in name may just describe the file, and so may a scenario file based on one.
    alike = (x for x in BUILT_IN.values() if x.direct_loss_db == named.direct_loss_db)
    expected = origin or next(alike, Scenario())
    given = {"surface_position" if x in SURFACE_AXES else x for x in parse_settings(arguments.set)}
    asked = given | set(scenario.changes())
    idle = [x for x in PROPAGATION if x in asked and getattr(scenario, x) != getattr(expected, x)]
    if idle:
        message = f"{', '.join(idle)}: no effect, because the channels come from a file"
        warnings.warn(message, OptionWarning, stacklevel=2)
    forgotten = [
        f"{key}={value}"
        for key, value in (origin.changes() if origin else {}).items()
        if key not in (*PROPAGATION, *SIZES, *asked)
    ]
    if forgotten:
        message = (
            f"the channels were generated with {' '.join(forgotten)}, which this command does "
            "not use; give the same --scenario or --set here"
        )
        warnings.warn(message, OptionWarning, stacklevel=2)


def naming_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `load_channels` that `inspect_files` has too."""
    given = parse_settings(arguments.set)
    checked = load_scenario("paper", **{key: given[key] for key in SIZES if key in given})
    return {
        "names": dict(map(split_setting, arguments.name)),
        "direct": not arguments.no_direct,
        "sizes": {key: getattr(checked, key) for key in SIZES if key in given},
    }


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `load_channels`."""
    gains = map(split_setting, arguments.gain_db)
    return naming_options(arguments) | {
        "layout": arguments.layout,
        "axes": dict(map(split_setting, arguments.axes)),
        "conjugated": arguments.conjugated,
        "gain_db": {role: _gain(text) for role, text in gains},
        "limit": arguments.limit,
    }


def _gain(text: str) -> Any:
    """A number of dB, a list of them, or else the name of an array."""
    words = plain_ascii(text).lower().strip("[]()").split(",")
    try:
        return [float(word.strip().removesuffix("db")) for word in words]
    except ValueError:
        return text


def ao_settings(arguments: Namespace) -> AOSettings | None:
    """The changes of --ao, if there are any."""
    keys, changes = [item.name for item in fields(AOSettings)], {}
    for written, text in map(split_setting, arguments.ao):
        if (key := written.lower().replace("-", "_")) not in keys:
            raise unknown("AO setting", written, keys)
        changes[key] = parse_value(key, text)
    return AOSettings(**changes) if changes else None


def solver_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that the commands pass on unchanged, as far as this one has them."""
    names = ("seed", "device", "effort", "checkpoint", "compile", "workers", "scheduler")
    options = {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}
    if hasattr(arguments, "ao"):
        options["ao"] = ao_settings(arguments)
    return options | {"progress": not arguments.quiet}


def sweep_values(key: str, words: list[str]) -> list[Any]:
    """Values that spaces or commas separate; a list in brackets is one value."""
    texts = (text for word in words for text in re.findall(r"\[.*?\]|[^,\s]+", word))
    return [objective_of(x) if key == "objective" else parse_value(key, x) for x in texts]
