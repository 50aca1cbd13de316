"""Run the benchmarks, and print the tables of docs/performance.md.

python benchmarks [SECTION...] [--repeats N]
"""

import argparse
import os
import sys
from pathlib import Path

import grading
import peers
import references
import release
import runtime
import scale
import steadiness

from labkit.runtime.host import machine

SECTIONS = peers.SECTIONS | release.SECTIONS | scale.SECTIONS | runtime.SECTIONS | grading.SECTIONS
SECTIONS |= steadiness.SECTIONS | references.SECTIONS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"there is no section {unknown.pop()!r}")
if machine.usable_cores() < 2:
    sys.exit("The benchmarks need two usable cores: their times would be oversubscribed.")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
print(", ".join(f"{name} {value}" for name, value in machine.describe().items()))
for section in arguments.sections or SECTIONS:
    SECTIONS[section](arguments.repeats)
