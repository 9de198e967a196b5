"""The command line."""

import argparse
import os
import signal
import sys
import time
import traceback
from dataclasses import replace

from . import binaries, report, usage
from .lab import BenchError, Lab, Settings
from .peers import CONTENDERS
from .scenarios import SCENARIOS, Scenario

LONG = ("million", "soak", "overload-soak")


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(
        f"  {name:<18}{'timed' if scenario.timed else 'untimed':<9}{scenario.run.__doc__}"
        for name, scenario in SCENARIOS.items()
    )
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures freshd against its targets and its peers, and prints a Markdown table.",
        epilog=f"scenarios:\n{listing}\n\n"
        "FRESHD_BIN, BARE_HYPER_BIN and BARE_REQWEST_BIN name ready-built binaries.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "scenarios", nargs="*", metavar="SCENARIO", help=f"default: all but {', '.join(LONG)}"
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--timed", action="store_true", help="only scenarios that need a quiet machine")
    kind.add_argument("--untimed", action="store_true", help="only scenarios of memory and counts")
    parser.add_argument("--quick", action="store_true", help="a smoke run, small and short")
    parser.add_argument("--only", metavar="A,B", help=f"contenders for reads: {','.join(CONTENDERS)}")
    parser.add_argument("--rounds", type=int, metavar="N", help="rounds for each median (5)")
    parser.add_argument("--seconds", type=int, metavar="N", help="length of a round (2)")
    arguments = parser.parse_args()
    arguments.only = arguments.only.split(",") if arguments.only else list(CONTENDERS)
    for given, known in ((arguments.scenarios, SCENARIOS), (arguments.only, CONTENDERS)):
        for name in given:
            if name not in known:
                parser.error(f"`{name}` is none of {', '.join(known)}")
    if any(count is not None and count < 1 for count in (arguments.rounds, arguments.seconds)):
        parser.error("--rounds and --seconds must be at least 1")
    return arguments


def choose(arguments: argparse.Namespace) -> dict[str, Scenario]:
    names = arguments.scenarios or [name for name in SCENARIOS if name not in LONG]
    if arguments.timed or arguments.untimed:
        names = [name for name in names if SCENARIOS[name].timed == arguments.timed]
    return {name: SCENARIOS[name] for name in names}


def prepare(arguments: argparse.Namespace, chosen: dict[str, Scenario]) -> Settings:
    """Builds everything first, so that no compiler runs between two measurements."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("two cores are needed: one for the server and one for the load")
    settings = Settings(
        freshd=binaries.freshd(),
        contenders=arguments.only,
        server_core=cores[0],
        load_core=cores[-1],
        quick=arguments.quick,
        rounds=arguments.rounds or (1 if arguments.quick else 5),
        seconds=arguments.seconds or (1 if arguments.quick else 2),
    )
    if "hyper" in settings.contenders and any(name.startswith("reads-") for name in chosen):
        settings = replace(settings, bare_hyper=binaries.bare_hyper())
    if "poll-cost" in chosen:
        settings = replace(settings, bare_reqwest=binaries.bare_reqwest())
    return settings


def run(name: str, scenario: Scenario, settings: Settings) -> bool:
    """Prints one scenario's rows. Its failure does not cost the scenarios after it their turn."""
    try:
        with Lab(name, settings) as lab:
            for row in scenario.run(lab):
                report.print_row(name, row)
    except Exception as error:
        print(
            f"{name}: {error}" if isinstance(error, BenchError) else traceback.format_exc(), file=sys.stderr
        )
        report.print_failure(name)
        return False
    return True


def main() -> int:
    arguments = parse_arguments()
    chosen = choose(arguments)
    # As an exception, the signal stops the servers on its way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        settings = prepare(arguments, chosen)
        os.sched_setaffinity(0, {settings.load_core})
        report.print_header(settings)
        began, stolen_before = time.monotonic(), usage.stolen_seconds()
        completed = [run(name, scenario, settings) for name, scenario in chosen.items()]
    except BenchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    took = time.monotonic() - began
    stolen = (usage.stolen_seconds() - stolen_before) / took
    print(f"\nTook {took:.0f} s. The hypervisor withheld {stolen:.0%} of each core's time.", file=sys.stderr)
    return 0 if all(completed) else 1


if __name__ == "__main__":
    sys.exit(main())
