"""Checks dashboards with Grafana's Foundation SDK, whose models are generated from its schemas.

The SDK drops the keys that it does not know and checks no value. So a dashboard passes if all of it
comes back out of the models, and each value that a model declares as an enum is a member of it.
"""

import json
import sys
import typing
from collections.abc import Iterator
from enum import Enum
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard


def dropped(given: object, kept: object, at: str) -> Iterator[str]:
    if isinstance(given, dict) and isinstance(kept, dict):
        for key, value in given.items():
            yield from dropped(value, kept.get(key), f"{at}.{key}")
    elif isinstance(given, list) and isinstance(kept, list) and len(given) == len(kept):
        for index, (value, other) in enumerate(zip(given, kept, strict=True)):
            yield from dropped(value, other, f"{at}[{index}]")
    elif given != kept:
        yield f"{at} is not in the schema"


def outside_enums(model: object, at: str) -> Iterator[str]:
    if isinstance(model, list):
        for index, item in enumerate(model):
            yield from outside_enums(item, f"{at}[{index}]")
    elif hasattr(model, "to_json"):
        for name, hint in typing.get_type_hints(type(model)).items():
            value = getattr(model, name)
            for kind in (hint, *typing.get_args(hint)):
                is_enum = isinstance(kind, type) and issubclass(kind, Enum)
                if is_enum and isinstance(value, str | int) and value not in list(kind):
                    yield f"{at}.{name}: {value!r} is no {kind.__name__}"
            yield from outside_enums(value, f"{at}.{name}")


def main() -> int:
    register_default_plugins()
    faults: list[str] = []
    for path in sys.argv[1:]:
        given = json.loads(Path(path).read_text())
        model = Dashboard.from_json(given)
        faults += dropped(given, json.loads(JSONEncoder().encode(model)), path)
        faults += outside_enums(model, path)
    print("\n".join(faults) or f"{len(sys.argv) - 1} valid")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
