"""`--objective`: a built-in one by name, or one's own from a Python file."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfris_torch.errors import InputError, unknown
from mfris_torch.objective import Objective


def objective_of(text: str) -> Objective | str:
    """The `Objective` or function that FILE.py:NAME stands for. This runs that file."""
    file, colon, name = text.rpartition(":")
    if not colon:
        if text.endswith(".py"):
            raise InputError(
                f"--objective needs the name of an Objective or a function: {text}:NAME"
            )
        return text
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file")
    defined: dict[str, Any] = {"__name__": "mfris_objective", "__file__": file}
    sys.path.append(str(Path(file).resolve().parent))  # It may import its neighbours.
    try:
        # As a script and not a module, so that workers get its functions by value.
        exec(compile(Path(file).read_bytes(), file, "exec"), defined)
    except Exception as error:
        raise InputError(f"{file} raised {type(error).__name__}: {error}") from error
    usable = {key: x for key, x in defined.items() if isinstance(x, Objective) or callable(x)}
    if name not in usable:
        raise unknown(f"objective in {file}:", name, usable)
    found = usable[name]
    return (
        replace(found, name=name) if isinstance(found, Objective) else Objective(found, name=name)
    )
