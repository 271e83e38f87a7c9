"""Keeps the author's folders out of a report, which is sent to others."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any


def without_folders[T](tree: T, model: Mapping[str, Any]) -> T:
    """Each of the model's files has only its own name, wherever a text in the tree has its path."""
    paths = sorted(set(_files_in(model)), key=len, reverse=True)

    def shortened(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: shortened(each) for key, each in item.items()}
        if isinstance(item, list | tuple):
            return [shortened(each) for each in item]
        for path in paths if isinstance(item, str) else ():
            item = item.replace(path, Path(path).name)
        return item

    return shortened(tree) if paths else tree


def _files_in(item: Any) -> Iterator[str]:
    if isinstance(item, Mapping | list | tuple):
        for each in item.values() if isinstance(item, Mapping) else item:
            yield from _files_in(each)
    elif isinstance(item, str) and os.path.isabs(item) and Path(item).name and os.path.exists(item):
        yield item
