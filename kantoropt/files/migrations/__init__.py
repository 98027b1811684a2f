"""Kinds of plan and dual that only older files hold, read as those of today.

Each module here has a table `RETIRED`, from such a kind to its migration.
"""

import importlib
import pkgutil
from collections.abc import Callable

from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.canonical.task import Task
from kantoropt.files.archive import Arrays

# The second argument makes the file's task. That takes time, and few migrations need it.
Migration = Callable[[Arrays, Callable[[], Task]], Plan | Dual]


def migrations() -> dict[str, Migration]:
    modules = (
        importlib.import_module(found.name) for found in pkgutil.iter_modules(__path__, f"{__name__}.")
    )
    return {kind: migration for module in modules for kind, migration in module.RETIRED.items()}
