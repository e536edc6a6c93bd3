"""Checks a PodMonitor with models that are generated from the Prometheus operator's CRD."""

import sys
from pathlib import Path

import yaml
from cloudcoil.models.prometheus_operator.v1 import PodMonitor


def main() -> None:
    PodMonitor.model_validate(yaml.safe_load(Path(sys.argv[1]).read_text()), extra="forbid")
    print("valid")


if __name__ == "__main__":
    main()
