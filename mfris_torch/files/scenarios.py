"""Scenarios from built-in names, TOML files and KEY=VALUE text."""

import json
import os
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from mfris_torch.errors import InputError, unknown
from mfris_torch.files.atomic import PathLike, write_text
from mfris_torch.files.reading import check_format, reading
from mfris_torch.files.text import decode, plain_ascii
from mfris_torch.limits import MAX_SETTINGS_BYTES
from mfris_torch.scenario import BUILT_IN, Scenario, scenario_key

ScenarioLike = Scenario | PathLike | Mapping[str, Any]
_LISTS = ("sides", "weights", "min_rate", "bs_position", "surface_position", "user_center")


def load_scenario(source: ScenarioLike = "paper", /, **changes: Any) -> Scenario:
    """A built-in scenario by name, or the one in a TOML file or a dict, with some keys changed."""
    if isinstance(source, Scenario):
        return source.replace(**changes) if changes else source
    if isinstance(source, Mapping) and all(isinstance(key, str) for key in source):
        return scenario_from_table(source).replace(**changes)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a scenario must be a Scenario, a built-in name, a TOML file or a dict of keys, "
            f"not {type(source).__name__}"
        )
    name = str(source).strip().lower()
    if name in BUILT_IN:
        return load_scenario(BUILT_IN[name], **changes)
    if not Path(source).suffix and not Path(source).exists():
        raise unknown("scenario", str(source), BUILT_IN)
    with reading(source, "scenario") as path:
        table = read_toml(path)
        check_format("scenario", table.pop("format_version", 1))
        scenario = scenario_from_table(table)
    return scenario.replace(**changes)


def scenario_from_table(table: Mapping[str, Any]) -> Scenario:
    """The built-in scenario that `base` names (default `paper`), with the other keys changed."""
    settings = dict(table)
    base = str(settings.pop("base", "paper")).strip().lower()
    if base not in BUILT_IN:
        raise unknown("base scenario", base, BUILT_IN)
    return BUILT_IN[base].replace(**settings)


def save_scenario(scenario: ScenarioLike, path: PathLike) -> None:
    """Write a TOML file that `load_scenario` reads back."""
    scenario = load_scenario(scenario)
    settings = {"format_version": scenario.format_version} | scenario.stored()
    lines = (
        f"{key} = {json.dumps(value).replace('Infinity', 'inf')}\n"
        for key, value in settings.items()
        if value is not None
    )
    write_text(path, "".join(lines))


def read_toml(path: Path, keep_case: Collection[str] = ()) -> dict[str, Any]:
    """A TOML file in UTF-8, UTF-16 or UTF-32, with any line ends, and its keys in lower case.

    The tables named in `keep_case` keep the case of theirs, as h and H differ.
    """
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"a settings file may hold at most {MAX_SETTINGS_BYTES:,} bytes")
    text = decode(path.read_bytes())
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            table = tomllib.loads(plain_ascii(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"not valid TOML: {error}") from None
    if not table:
        raise InputError("the file is empty: it sets no key")
    return _lower_keys(table, keep_case)


def parse_value(key: str, text: str) -> Any:
    """The value that `text` spells for a scenario key: TOML, or else a bare word."""
    text = plain_ascii(text).strip()
    if text.lower() == "none" and key != "surface":
        return None
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    if key in _LISTS and (key == "sides" or not text.startswith("[")):
        return [parse_value("", item) for item in text.strip("()[]").split(",") if item.strip()]
    try:
        return float(text)
    except ValueError:
        return text


def split_setting(item: str) -> tuple[str, str]:
    """The two sides of KEY=VALUE."""
    key, equals, text = item.partition("=")
    if not equals:
        raise InputError(f"a setting must be KEY=VALUE, not '{item}'")
    return key.strip(), text.strip()


def parse_settings(items: Iterable[str]) -> dict[str, Any]:
    """Scenario changes from KEY=VALUE strings. A later one replaces an earlier one."""
    changes = {}
    for written, text in map(split_setting, items):
        key = scenario_key(written)
        changes[key] = parse_value(key, text)
    return changes


def _lower_keys(value: Any, keep_case: Collection[str]) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, keep_case) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"key '{key.lower()}' is given twice")
        lowered[key.lower()] = item if key.lower() in keep_case else _lower_keys(item, keep_case)
    return lowered
