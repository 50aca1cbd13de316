"""Real Slurm, real SSH hosts and Open MPI. They need root, and the packages in docs/clusters.md."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.sites
NAMESPACES = [
    "unshare",
    "--net",
    "--mount",
    "--uts",
    "--pid",
    "--fork",
    "--mount-proc",
    "--kill-child",
]
CONFIGS = re.findall(
    r"```python\n(# ipcluster_config.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL
)
PROGRAM = """
import os, platform, subprocess, sys, time
import labkit as lk

def hosts(comm, part):
    return comm.gather((platform.node(), os.environ.get("SLURM_JOB_ID")))

def stuck(comm, part):
    comm.recv(source=1 - comm.rank)

def dies(comm, part):
    if comm.rank:
        os._exit(1)
    comm.Barrier()

graph = lk.load("karate")
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]) if "SLURM_CONF" in os.environ else None
with lk.Cluster() as cluster:
    result = lk.run(hosts, graph, cluster=cluster)
    print("HOSTS", result.value, result.kind, lk.usable_cores(), cluster.cores)
    for function in (stuck, dies):
        with lk.expect_failure():
            lk.run(function, graph, cluster=cluster)
    for name, algorithm in lk.ALGORITHMS.items():
        lk.run(name, graph, cluster=cluster, **algorithm.example).verify()
    far = lk.run("triangles", lk.distributed.rmat(10), cluster=cluster).value
    assert far == lk.run("triangles", lk.generators.rmat(10)).value

doomed = "import labkit as lk, os; c = lk.Cluster(); os.kill(os.getpid(), 9)"
assert subprocess.run([sys.executable, "-c", doomed]).returncode == -9
for _ in range(60):
    time.sleep(0.5)
    search = ["pgrep", "-af", "ipyparallel[.](engine|controller)"]
    if not (left := subprocess.run(search, capture_output=True).stdout):
        break
print("LEFT", left)
sys.exit(subprocess.run([sys.executable, "-m", "labkit", "check", "--small", sys.argv[1]]).returncode)
"""


def write_profile(folder, config):
    (profile := folder / "profile").mkdir()
    (profile / "ipcluster_config.py").write_text(config)
    return profile


def on_site(kind, tool, folder, *command, **env):
    if os.geteuid() or not shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin"):
        pytest.skip(f"this needs root, and {tool}")
    script = Path(__file__).with_name("hosts.sh")
    done = subprocess.run(
        [*NAMESPACES, "bash", script, kind, folder, sys.executable, *command],
        env=os.environ | env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.mark.parametrize(
    "kind, tool, example, hosts",
    [
        ("slurm", "slurmctld", 0, r"\[\('login', '\d+'\), \('login', '\d+'\)\] measured 1 2"),
        ("ssh", "sshd", 1, r"\[\('node2', None\), \('node3', None\)\]"),
    ],
)
def test_the_documented_profiles(tmp_path, kind, tool, example, hosts):
    """With Slurm the notebook has one core and the job two, so two ranks count as measured."""
    profile = write_profile(tmp_path, CONFIGS[example])
    lab = ROOT / "notebooks" / "01-connectivity.ipynb"
    printed = on_site(kind, tool, tmp_path, "-c", PROGRAM, lab, LABKIT_PROFILE=str(profile))
    assert re.search("HOSTS " + hosts, printed), printed
    assert (
        "rank 1 waits in recv(source=0)" in printed and "died" in printed and "LEFT b''" in printed
    )


def test_a_slurm_job_that_fails_is_reported_with_its_output(tmp_path):
    profile = write_profile(tmp_path, CONFIGS[0].replace("mpiexec", "no-such-launcher"))
    program = "import labkit as lk\nwith lk.expect_failure(): lk.Cluster()"
    printed = on_site("slurm", "slurmctld", tmp_path, "-c", program, LABKIT_PROFILE=str(profile))
    assert "ended as FAILED" in printed and "no-such-launcher: not found" in printed


@pytest.mark.timeout(1800)
def test_under_open_mpi(tmp_path):
    tests = [
        "-m",
        "not sites",
        "tests/runtime/cluster/test_cluster.py",
        "tests/simulator/test_virtual.py",
    ]
    wanted = "next_run_works or real_value or behave or outlives or interrupt or stray"
    site = {"MPI4PY_LIBMPI": "libmpi.so.40"}  # labkit must find its launcher
    printed = on_site(
        "none", "mpiexec.openmpi", tmp_path, "-m", "pytest", "-q", "-k", wanted, *tests, **site
    )
    assert " passed" in printed
