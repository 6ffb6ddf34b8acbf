"""Reports as JSON."""

import json
from typing import Any


def as_json(report: Any) -> str:
    """Strict JSON: a value that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2)
