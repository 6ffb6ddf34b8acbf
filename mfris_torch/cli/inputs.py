"""From parsed arguments to scenarios, channels and settings."""

import re
from argparse import Namespace
from dataclasses import fields
from typing import Any

import mfris_torch as mfris
from mfris_torch.ao_settings import AOSettings
from mfris_torch.errors import InputError, unknown
from mfris_torch.files.scenarios import load_scenario, parse_settings, parse_value, split_setting
from mfris_torch.scenario import Scenario

_SIZES = ("users", "antennas", "elements")


def scenario_of(arguments: Namespace) -> Scenario:
    """--scenario with the changes of --set."""
    return load_scenario(arguments.scenario or "paper", **parse_settings(arguments.set))


def channels_of(arguments: Namespace, scenario: Scenario, stream: int = 0) -> "mfris.Channels":
    """The channel files, or else --count newly drawn realizations."""
    count = getattr(arguments, "count", None)
    if bool(arguments.channels) == (count is not None):
        raise InputError("give either a channel file or --count")
    if count is not None:
        return mfris.generate_channels(scenario, count, arguments.seed, stream=stream)
    return mfris.load_channels(arguments.channels, **reading_options(arguments))


def naming_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `load_channels` that `inspect_files` has too."""
    given = parse_settings(arguments.set)
    checked = load_scenario("paper", **{key: given[key] for key in _SIZES if key in given})
    return {
        "names": dict(map(split_setting, arguments.name)),
        "direct": not arguments.no_direct,
        "sizes": {key: getattr(checked, key) for key in _SIZES if key in given},
    }


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `load_channels`."""
    gains = map(split_setting, arguments.gain_db)
    return naming_options(arguments) | {
        "layout": arguments.layout,
        "axes": dict(map(split_setting, arguments.axes)),
        "conjugated": arguments.conjugated,
        "gain_db": {role: parse_value("", text.lower().removesuffix("db")) for role, text in gains},
        "limit": arguments.limit,
    }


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
    return [
        parse_value(key, text) for word in words for text in re.findall(r"\[.*?\]|[^,\s]+", word)
    ]
