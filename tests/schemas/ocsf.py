"""Checks a file of events, one a line, against the OCSF schema of the version that each names."""

import json
import sys
from functools import cache
from pathlib import Path

from jsonschema import Draft202012Validator
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

CLASSES = {1001: "file_activity", 2004: "detection_finding"}


@cache
def validator(version: str, class_uid: int, *profiles: str) -> Draft202012Validator:
    schemas = OcsfJsonSchemaEmbedded(get_ocsf_schema(version))
    return Draft202012Validator(schemas.get_class_schema(CLASSES[class_uid], list(profiles)))


def main() -> int:
    faults = []
    lines = Path(sys.argv[1]).read_text().removesuffix("\n").split("\n")
    for line in lines:
        event = json.loads(line)
        metadata = event["metadata"]
        schema = validator(metadata["version"], event["class_uid"], *metadata["profiles"])
        faults += [f"{error.json_path}: {error.message}" for error in schema.iter_errors(event)]
    print("\n".join(faults) or f"{len(lines)} valid")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
