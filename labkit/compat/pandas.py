"""pandas' private names: where it keeps its options."""

import functools
from typing import Any

from labkit.compat.names import PrivateName

OWN_OPTIONS = "scripts and virtual ranks that set pandas' options"
VALUES = PrivateName("pandas._config.config:_global_config", OWN_OPTIONS)
DEFAULTS = PrivateName("pandas._config.config:_registered_options", OWN_OPTIONS)

Group = dict[str, Any]  # the options with one prefix, such as "display"


@functools.cache
def _groups() -> dict[str, Group]:
    groups = {}
    for option in DEFAULTS.get():
        *path, _ = option.split(".")
        group = VALUES.get()
        for word in path:
            group = group[word]
        groups[".".join(path)] = group
    return groups


def options() -> list[Group]:
    return list(map(dict.copy, _groups().values()))


def default_options() -> list[Group]:
    groups = dict(zip(_groups(), options(), strict=True))
    for option, registered in DEFAULTS.get().items():
        prefix, _, name = option.rpartition(".")
        groups[prefix][name] = registered.defval
    return list(groups.values())


def set_options(groups: list[Group]) -> None:
    for group, values in zip(_groups().values(), groups, strict=True):
        group.update(values)
