"""Checks a SARIF file against the schema that is given first."""

import json
import sys
from pathlib import Path

from jsonschema.validators import validator_for


def main() -> int:
    schema, log = (json.loads(Path(name).read_text()) for name in sys.argv[1:])
    kind = validator_for(schema)
    errors = kind(schema, format_checker=kind.FORMAT_CHECKER).iter_errors(log)
    faults = [f"{error.json_path}: {error.message}" for error in errors]
    print("\n".join(faults) or "valid")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
