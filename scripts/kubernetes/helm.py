"""The few `helm` commands that the Makefile needs, on Helm's own SDK, for machines without `helm`."""

import argparse
import sys

import helm_python

WARNING = 2


def lint(args: argparse.Namespace) -> None:
    values = helm_python.parse_set_string(",".join(args.set))
    report = helm_python.lint(args.chart, values, strict=args.strict)
    for message in report["messages"] or []:
        if message["severity"] >= WARNING:
            print(f"{message['path']}: {message['error']}", file=sys.stderr)
    if report["errors"]:
        sys.exit(f"error: {args.chart} does not pass lint")


def package(args: argparse.Namespace) -> None:
    print(helm_python.package(args.chart, destination=args.destination))


def install(args: argparse.Namespace) -> None:
    values = helm_python.parse_set_string(",".join(args.set))
    with helm_python.Config(kubeconfig_path=args.kubeconfig, namespace=args.namespace) as cluster:
        cluster.install(args.chart, args.release, values, namespace=args.namespace)


def uninstall(args: argparse.Namespace) -> None:
    with helm_python.Config(kubeconfig_path=args.kubeconfig, namespace=args.namespace) as cluster:
        cluster.uninstall(args.release)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, required in [
        (lint, ["chart"]),
        (package, ["chart", "--destination"]),
        (install, ["release", "chart", "--kubeconfig", "--namespace"]),
        (uninstall, ["release", "--kubeconfig", "--namespace"]),
    ]:
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        for name in required:
            if name.startswith("--"):
                command.add_argument(name, required=True)
            else:
                command.add_argument(name)
        if run in (lint, install):
            command.add_argument("--set", action="append", default=[])
        if run is lint:
            command.add_argument("--strict", action="store_true")
    args = parser.parse_args()
    try:
        args.run(args)
    except helm_python.HelmError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
