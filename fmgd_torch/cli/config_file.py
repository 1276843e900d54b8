"""Reading a TOML file into a dataclass of settings."""

import codecs
import difflib
import re
import sys
import tomllib
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from fmgd_torch.utils.checks import nested_too_deeply, quoted, read_limited

Settings = TypeVar("Settings")

_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_MAX_BYTES, _MAX_KEY_PARTS = 2**20, 32
# tomllib's memory use grows with the square of a dotted key's length, so keys with too many parts
# are found and refused before parsing.
_KEY_PART = r"""[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*"""
_LONG_KEY = re.compile(rf"(?:\.{_KEY_PART}){{{_MAX_KEY_PARTS}}}")
# The configs folder is inside the package in a wheel, and beside the package in a checkout.
_PACKAGE = Path(__file__).parents[1]
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def find_config(path: Path) -> Path:
    """The user's file if there is one, or else the shipped config of that name."""
    shipped = {config.stem: config for config in sorted(_SHIPPED.glob("*.toml"))}
    if path.exists() and not path.is_dir():
        return path
    # configs/NAME.toml also finds the shipped config, so that a command copied from a checkout
    # works in any folder.
    name = path.name.removesuffix(".toml")
    if name in shipped and path.parent in (Path(), Path("configs")):
        return shipped[name]
    raise FileNotFoundError(
        f"--config {path} is not a file. Give a TOML file, or one of {', '.join(shipped)}."
    )


def load_config(path: Path, settings_type: type[Settings]) -> Settings:
    """Settings from the file's keys; what it leaves out keeps its default."""
    types = get_type_hints(settings_type)
    values = {}
    for key, value in _read_toml(path).items():
        if key not in types:
            close = difflib.get_close_matches(key.lower(), types, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(types)}."
            raise ValueError(f"{path}: unknown key {quoted(key)}. {hint}")
        try:
            values[key] = _convert(value, types[key])
        except TypeError:
            wanted = _describe(types[key])
            found = f"the text {quoted(value)}" if isinstance(value, str) else quoted(value)
            raise ValueError(f"{path}: {key} must be {wanted}, not {found}.") from None
    try:
        return settings_type(**values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        data = read_limited(path, _MAX_BYTES)
    except ValueError as error:
        raise ValueError(f"{path}: {error}. Give a TOML file of settings.") from error
    if not data.strip():
        raise ValueError(f"{path} is empty. Put settings in it, or leave out --config.")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
        # Text pasted from a web page may hold invisible no-break spaces, which TOML refuses.
        text = "\n".join(text.replace("\N{NO-BREAK SPACE}", " ").splitlines())
        if key := _LONG_KEY.search(text):
            raise ValueError(
                f"the key {quoted(key[0])} is over the limit of {_MAX_KEY_PARTS} parts"
            )
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}). Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error
    except ValueError as error:
        raise ValueError(f"{path} cannot be read: {error}.") from error
    except RecursionError:
        raise ValueError(f"{path} cannot be read: {nested_too_deeply()}.") from None


def _convert(value: Any, wanted: Any) -> Any:
    origin, options = get_origin(wanted), get_args(wanted)
    # TOML has no null, so the value of an optional setting must have the union's other type.
    if origin in (Union, UnionType):
        return _convert(value, next(option for option in options if option is not NoneType))
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        return tuple(_convert(item, options[0]) for item in items)
    # An integer too large for a float is passed on as it is, for the settings class to refuse.
    if wanted is float and type(value) is int:
        return float(value) if abs(value) <= sys.float_info.max else value
    if type(value) is wanted or (origin is Literal and value in options):
        return value
    raise TypeError


def _describe(wanted: Any) -> str:
    origin, options = get_origin(wanted), get_args(wanted)
    if origin is Literal:
        return f"one of {', '.join(map(repr, options))}"
    if origin is tuple:
        return f"a list, each item {_describe(options[0])}"
    return _describe(options[0]) if options else _NAMES[wanted]
