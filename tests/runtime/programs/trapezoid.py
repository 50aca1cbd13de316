"""The trapezoid rule, with options on the command line."""

import argparse
import os
import sys

from mpi4py import MPI

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser()
parser.add_argument("-n", type=int, default=640)
parser.add_argument("--upper", type=float, default=1.0)
args = comm.bcast(parser.parse_args() if comm.rank == 0 else None)
h = args.upper / args.n
area = sum(h * ((i * h) ** 2 + (i * h + h) ** 2) / 2 for i in range(comm.rank, args.n, comm.size))
area = comm.reduce(area)
if comm.rank == 0:
    print(os.path.basename(sys.argv[0]), sys.argv[1:], os.path.basename(__file__), f"{area:.4f}")
