"""`lk.check` says what is wrong with a function, and what points it earns.

check.py         the call, which sends the function to a worker process
judge.py         the two stages there: inspection.py, then correctness.py
threaded.py      the criteria for threads; races.py finds the races
distributed.py   the criteria for MPI; counting.py counts what ranks send
instrument.py    a function as plain Python that reports what it does
interleaving.py  simulated threads, on which that Python runs
report.py        the feedback
"""
