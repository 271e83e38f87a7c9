"""The questions that can be asked of a model. Each module or package here declares one, and is found by being here.

A declaration loads no solver, so that `check` and `--help` stay quick: `measure` imports what it computes with.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
