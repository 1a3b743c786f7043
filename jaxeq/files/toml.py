"""Files of settings that people write by hand."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxeq.checks import InputError, one_of
from jaxeq.files.text import UNDECODED, check_version, read_text


def read_toml(path: Path, keys: Collection[str], version: int) -> dict[str, Any]:
    """Read the settings in a TOML file, which may only have these keys."""
    try:
        document = tomllib.loads(read_text(path).replace("\u2212", "-"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'this is not valid TOML: {error}. Lines look like code = "23,35", with straight '
            "quotes and decimal points"
        ) from None
    check_version(document.pop("version", version), version)
    settings = with_known_keys(document, keys)
    for key, value in settings.items():
        if UNDECODED in str(value):
            raise InputError(f"{key} has characters in an unknown encoding: save the file as UTF-8")
    return settings


def with_known_keys(table: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """A table's values under their known keys, in which - stands for _."""
    settings = {one_of("key", key.replace("-", "_"), keys): value for key, value in table.items()}
    if len(settings) < len(table):
        raise InputError("a key is given twice, once with - and once with _")
    return settings
