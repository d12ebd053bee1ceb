"""Run every benchmark, or those named: ``python -m benchmarks [name ...] [--cases ...]``."""

import argparse
import warnings

from tabulate import tabulate

from benchmarks import (
    absorb,
    bootstrap,
    default_fit,
    families,
    gibbs,
    instruments,
    margins,
    panels,
    scripts,
    surveys,
    units,
)
from benchmarks.workloads import CASES

SECTIONS = {
    "peers": default_fit.against_peers,
    "samplers": default_fit.against_gibbs,
    "large": scripts.large_probit,
    "workloads": units.workloads,
    "banks": units.bank_seeds,
    "scaling": units.scaling,
    "links": default_fit.links_against_peers,
    "large_links": scripts.large_links,
    "iv": instruments.angrist_krueger,
    "absorb": absorb.against_pyfixest,
    "absorb_scaling": absorb.scaling,
    "bootstrap": bootstrap.against_refits,
    "options": panels.against_peers,
    "panel": panels.scaling,
    "em": families.against_flexmix,
    "families": families.scaling,
    "dynamic": families.dynamic,
    "matching": families.matching,
    "margins": default_fit.margins,
    "dummies": margins.with_dummies,
    "regimes": margins.five_equations,
    "survey": surveys.against_unweighted,
    "evidence": default_fit.evidence,
    "start": scripts.start_up,
    "gibbs": gibbs.against_mcmcpack,
    "threads": gibbs.threads,
    "memory": gibbs.memory,
}
BY_CASE = ("workloads", "scaling")

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="name", help=", ".join(SECTIONS))
parser.add_argument("--cases", nargs="+", choices=CASES, help="for workloads and scaling alone")
arguments = parser.parse_args()
names = arguments.names or list(BY_CASE if arguments.cases else SECTIONS)
if arguments.cases and set(names) - set(BY_CASE):
    parser.error(f"--cases goes only with {' and '.join(BY_CASE)}.")
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no benchmark is called {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
warnings.simplefilter("ignore")
for name in names:
    print(f"\n{name}: {SECTIONS[name].__doc__}\n", flush=True)
    rows = SECTIONS[name](arguments.cases) if arguments.cases else SECTIONS[name]()
    print(tabulate(rows, "keys", "github", disable_numparse=True), flush=True)
