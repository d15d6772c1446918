"""Nests of tuples, lists and dicts of arrays, as compiled code takes and gives them."""

from collections.abc import Callable
from typing import Any


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of each array, and of those in the same place in the other trees. None stays None."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: map_leaves(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, tuple | list):
        branches = [map_leaves(function, *alike) for alike in zip(tree, *others, strict=True)]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    return function(tree, *others)


def batch_size(tree: Any) -> int:
    """The length of the first axis of the tree's first array."""
    sizes: list[int] = []
    map_leaves(lambda leaf: sizes.append(len(leaf)), tree)
    return sizes[0]


def taken(tree: Any, rows: Any) -> Any:
    """The tree with each array indexed by `rows` on its first axis."""
    return map_leaves(lambda leaf: leaf[rows], tree)
