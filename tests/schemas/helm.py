"""Renders, lints and packages a chart with Helm's own Go library. It contacts nothing."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import Any

import helm_python as helm
from helm_python import _native

# The severity of a lint message. Below it are hints, such as that a chart could have an icon.
WARNING = 2


def rendered_templates(options: argparse.Namespace) -> dict[str, str]:
    """The text of each template, by its name in the chart's `templates` directory."""
    release = {
        "name": options.release,
        "namespace": options.namespace,
        "kube_version": options.kube_version,
    }
    with helm.Chart.load(options.chart) as chart:
        chart.validate_schema(options.values)
        # `Chart.render` makes this same call, but cannot pass on the version of Kubernetes.
        reply = _native.call_string(
            "helm_render", chart._raw(), json.dumps(options.values), json.dumps(release)
        )
    return {Path(path).name: text for path, text in json.loads(reply).items()}


def render(options: argparse.Namespace) -> int:
    templates = rendered_templates(options)
    if options.only and options.only not in templates:
        print(f"the chart has no template {options.only}", file=sys.stderr)
        return 1
    names = [options.only] if options.only else sorted(templates.keys() - {"NOTES.txt"})
    # Like Helm, this trims each document and leaves out the empty ones.
    parts = [part for name in names for part in re.split(r"(?m)^---$", templates[name])]
    documents = [part.strip() + "\n" for part in parts if part.strip()]
    if options.json:
        print(json.dumps([helm.values_from_yaml(document) for document in documents]))
    else:
        print("---\n".join(documents), end="")
    return 0


def lint(options: argparse.Namespace) -> int:
    report = helm.lint(
        options.chart,
        options.values,
        strict=True,
        namespace=options.namespace,
        kube_version=options.kube_version,
    )
    messages: list[dict[str, Any]] = report["messages"] or []
    faults = [f"{it['path']}: {it['error']}" for it in messages if it["severity"] >= WARNING]
    faults = faults or report["errors"] or []
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


def package(options: argparse.Namespace) -> int:
    print(helm.package(options.chart, destination=options.destination))
    return 0


def parser() -> argparse.ArgumentParser:
    release = argparse.ArgumentParser(add_help=False)
    release.add_argument("chart", help="a directory or an archive")
    release.add_argument("--values", type=json.loads, default={}, metavar="JSON")
    release.add_argument("--namespace", default="default")
    release.add_argument("--kube-version", required=True, metavar="VERSION")

    whole = argparse.ArgumentParser(description=__doc__)
    commands = whole.add_subparsers(required=True)
    command = commands.add_parser("render", parents=[release], help="print the manifests")
    command.add_argument("--release", default="fanward", metavar="NAME")
    command.add_argument("--only", metavar="TEMPLATE", help="such as rbac.yaml or NOTES.txt")
    command.add_argument("--json", action="store_true", help="print a list of objects")
    command.set_defaults(run=render)
    command = commands.add_parser("lint", parents=[release], help="fail on any warning")
    command.set_defaults(run=lint)
    command = commands.add_parser("package", help="write an archive, and print its path")
    command.add_argument("chart", help="a directory")
    command.add_argument("destination", help="a directory")
    command.set_defaults(run=package)
    return whole


def main() -> int:
    options = parser().parse_args()
    try:
        return int(options.run(options))
    except helm.HelmError as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
