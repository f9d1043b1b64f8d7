"""Picks one array from a file that holds several by name."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from fastjl.stored import sparse
from fastjl.stored.blocks import Shape, Stored, StoredArray

_MOST_LISTED = 12
_SEPARATORS = "/._"


class Candidate(NamedTuple):
    shape: Shape
    open: Callable[[], Stored]
    is_minor: bool = False  # labels, coordinates and the like, which are read only by name


def chosen(
    arrays: Mapping[str, Candidate],
    key: str | None,
    attributes_of: Callable[[str], Mapping[str, Any]] = lambda group: {},
) -> tuple[str, Stored]:
    """Its name too. The vectors of a sparse matrix count as one array, named by their prefix."""
    candidates = dict(arrays)
    prefixes = {match[1] for name in arrays if (match := re.fullmatch("(.*)(data|jc)", name))}
    for prefix in sorted(prefixes):
        names = {name.removeprefix(prefix) for name in arrays if name.startswith(prefix)}
        members = {name: arrays[prefix + name] for name in sparse.members_of_matrix(names)}
        if not members or len(next(iter(members.values())).shape) != 1:
            continue
        attributes = attributes_of(prefix[:-1]) if prefix[-1:] in ("", "/") else {}
        if "data" not in members and "MATLAB_sparse" not in attributes:
            continue
        name = (
            prefix[:-1] if prefix[-1:] in _SEPARATORS and prefix[:-1] not in candidates else prefix
        )
        if key in [prefix + member for member in members]:
            cure = f"use --key {name}" if name else "leave out --key"
            raise ValueError(f"{key} is only a piece of a sparse matrix; {cure} to read that")
        for member in members:
            candidates.pop(prefix + member, None)
        candidates[name] = _sparse_candidate(members, attributes)
    name = _chosen_name(candidates, key)
    return name, candidates[name].open()


def _sparse_candidate(members: Mapping[str, Candidate], attributes: Mapping[str, Any]) -> Candidate:
    opened = {name: member.open() for name, member in members.items()}
    vectors = {name: each for name, each in opened.items() if isinstance(each, StoredArray)}
    try:
        shape: Shape = sparse.shape_of(vectors, attributes)
    except ValueError:  # which matters only if it is chosen
        shape = -1, -1
    return Candidate(shape, partial(sparse.from_members, vectors, attributes))


def _chosen_name(candidates: Mapping[str, Candidate], key: str | None) -> str:
    """Without a key, single numbers and minor arrays beside the one array do not count."""
    arrays = [name for name, each in candidates.items() if each.shape]
    main = [name for name in arrays if not candidates[name].is_minor] or arrays
    if key is not None and key in candidates:
        return key
    if key is None and ("" in candidates or len(main) == 1):  # "" can be picked in no other way
        return "" if "" in candidates else main[0]
    if not arrays:
        raise ValueError("it holds no array")
    arrays.sort(key=lambda name: (name not in main, len(candidates[name].shape) < 2, name))
    listed = ", ".join(f"{name} {candidates[name].shape}" for name in arrays[:_MOST_LISTED])
    listed += f" and {len(arrays) - _MOST_LISTED} more" * (len(arrays) > _MOST_LISTED)
    fault = "it holds several arrays" if key is None else f"it has no array {key!r}"
    raise ValueError(f"{fault}; pick one with --key: {listed}")
