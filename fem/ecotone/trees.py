"""The type of plain data, as TOML and JSON hold it."""

from typing import Any

type Tree = dict[str, Any]  # nested tables, whose keys a user's names decide: a scenario, a summary, a checkpoint
