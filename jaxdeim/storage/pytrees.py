"""The containers of a pytree, in a form that JSON holds."""

import collections
from typing import Any

import jax
from jax.tree_util import DictKey, GetAttrKey
from jaxtyping import PyTree


def describe(tree: PyTree) -> Any:
    """The containers of a pytree, in a form that JSON holds. A leaf is 0."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return 0
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    keys, items = [path[0] for path, _ in children], [describe(x) for _, x in children]
    if keys and all(isinstance(key, GetAttrKey) for key in keys):
        return {"kind": "attributes", "keys": [key.name for key in keys], "items": items}
    if keys and all(isinstance(key, DictKey) and isinstance(key.key, str | int) for key in keys):
        kind = "dict" if type(tree) is dict else "ordered"
        return {"kind": kind, "keys": [key.key for key in keys], "items": items}
    return {"kind": "list" if isinstance(tree, list) else "tuple", "items": items}


def stand_in(description: Any) -> PyTree:
    """The pytree that was described, with a named tuple in the place of each class."""
    if not isinstance(description, dict):
        return description
    kind, items = description["kind"], list(map(stand_in, description["items"]))
    if kind == "attributes":
        return collections.namedtuple("Stored", description["keys"], rename=True)(*items)
    if kind in ("dict", "ordered"):
        pairs = zip(description["keys"], items, strict=True)
        return dict(pairs) if kind == "dict" else collections.OrderedDict(pairs)
    return items if kind == "list" else tuple(items)
