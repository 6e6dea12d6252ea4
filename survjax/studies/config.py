"""Study configs: TOML files, checked key by key."""

import difflib
import json
import math
import numbers
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path

from survjax.messages import show, warn
from survjax.trees import Json

CONFIG_VERSION = 1
Config = Mapping[str, object] | str | os.PathLike | None


class StudyError(ValueError):
    """A study's config or output folder cannot be used. The message says why."""


def bundled_config(name: str) -> Path:
    """A config that ships with the package: inside it when installed from a wheel, and beside it in a checkout."""
    here = Path(__file__).parent
    return (here if (here / "configs").is_dir() else here.parent.parent) / "configs" / f"{name}.toml"


def bundled_names(study: str) -> list[str]:
    """Those of the configs that ship for one study."""
    paths = sorted(bundled_config(study).parent.glob("*.toml"))
    return [path.stem for path in paths if read_toml(path).get("study") == study]


def read_toml(path: str | os.PathLike) -> Json:
    """A TOML file in UTF-8, with or without its mark, and with any line ending."""
    cure = "Save it again as UTF-8."
    try:
        text = Path(path).read_text("utf-8-sig")
    except OSError as error:
        raise StudyError(f"Cannot read the config {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise StudyError(f"The config {path} is not UTF-8 text, at byte {error.start:,}. {cure}") from error
    if "\0" in text:
        raise StudyError(f"The config {path} is not UTF-8 text: it holds zero bytes, as UTF-16 does. {cure}")
    # Text that is pasted from a page or a paper brings spaces that do not break.
    lines = text.replace("\xa0", " ").split("\n")
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        number = str(error).rpartition("line ")[2].partition(",")[0]
        line = f" The line is: {lines[int(number) - 1].strip()}" if number.isdigit() else ""
        line += " Write true and false in lower case." * line.endswith(("True", "False"))
        raise StudyError(f"The config {path} is not valid TOML: {error}.{line}") from error


def load_config(config: Config, default: str, study: str, **overrides: object) -> Json:
    """The default config, with the user's keys and then the given arguments laid over it."""
    merged = read_toml(bundled_config(default))
    if isinstance(config, str) and config.replace("-", "").isalnum() and bundled_config(config).is_file():
        config = config if Path(config).is_file() else bundled_config(config)
    given = dict(config or {}) if isinstance(config, Mapping | None) else read_toml(config)
    if not given and isinstance(config, str | os.PathLike):
        warn(f"The config {config} sets nothing, so the default study runs. Check the file.")
    check_version(given)
    if given.get("study", study) != study:
        raise StudyError(f"'study' is {given['study']!r}, so this config is not for {study!r}.")
    check_keys(given, list(merged), "the config")
    merged |= given | {key: value for key, value in overrides.items() if value is not None}
    return merged | {
        "replicates": whole_number(merged["replicates"], "replicates", 1, 10**7),
        "seed": whole_number(merged["seed"], "seed", 0, 2**63 - 1),
    }


def check_version(given: Json) -> None:
    """Refuse a config that was written for a later survjax."""
    if whole_number(given.get("version", CONFIG_VERSION), "version", 1, 10**6) != CONFIG_VERSION:
        raise StudyError(f"'version' is {given['version']!r}, but this survjax reads version {CONFIG_VERSION}.")


def check_keys(table: dict, known: list[str], where: str) -> None:
    """Refuse a misspelt key, which would otherwise be ignored in silence."""
    if not isinstance(table, Mapping):
        raise StudyError(f"{where} must be a table with the keys {show(known, 20)}, not {table!r}.")
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), known, 1) or [k for k in known if k.lower() == key]
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {show(known, 20)}."
            raise StudyError(f"Unknown key {key!r} in {where}. {hint}")


def whole_number(value: object, key: str, low: int, high: int) -> int:
    """An integer in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise StudyError(f"'{key}' must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def real_number(
    value: object, key: str, low: float = -1e300, high: float = 1e300, need: str = "a finite number"
) -> float:
    """A number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise StudyError(f"'{key}' must be {need}, not {value!r}.")
    return float(value)


def one_of(value: object, key: str, allowed: tuple[str, ...]) -> str:
    """One of a few words."""
    if value not in allowed:
        raise StudyError(f"'{key}' must be one of {show(allowed, 20)}, not {value!r}.")
    return value


def as_list(value: object, key: str, allow_empty: bool = False) -> list:
    """A list, of which a single value is the short form."""
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values and not allow_empty:
        raise StudyError(f"'{key}' is empty. Give at least one entry.")
    return values


def to_toml(config: Mapping[str, object]) -> str:
    """A checked config as a file that `load_config` reads back unchanged."""

    def text(value: object) -> str:
        if isinstance(value, Mapping):
            return "{ " + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list):
            if value and isinstance(value[0], Mapping):
                return "[\n" + "".join(f"    {text(item)},\n" for item in value) + "]"
            return "[" + ", ".join(map(text, value)) + "]"
        return repr(value) if isinstance(value, float) and not math.isfinite(value) else json.dumps(value)

    return "".join(f"{key} = {text(value)}\n" for key, value in config.items())
