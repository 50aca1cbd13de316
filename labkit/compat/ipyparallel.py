"""ipyparallel's private names."""

from concurrent.futures import Future
from typing import Any

from labkit.compat.names import MissingName, PrivateName, require


def _children_of_a_result() -> bool | None:
    from ipyparallel import AsyncResult

    if "_children" in AsyncResult.__init__.__code__.co_names:
        return True
    return None


CHILDREN = PrivateName(
    "ipyparallel:AsyncResult._children", "real ranks", _children_of_a_result
)
BUILD_TARGETS = PrivateName("ipyparallel:Client._build_targets", "%%px")


def futures_of(result: Any) -> list[Future[Any]]:
    """A future for each engine.

    Its `output` is another future, whose `metadata` has what it printed.
    """
    if not hasattr(result, "_children"):
        raise MissingName(CHILDREN.complaint())
    return result._children


def engines_of(view: Any) -> list[int]:
    """The ids of the engines that a view sends to."""
    require(BUILD_TARGETS)
    return view.client._build_targets(view.targets)[1]
