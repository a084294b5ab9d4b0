import os
import subprocess
from pathlib import Path

import pytest
from mpi4py import MPI

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def shared_tmp(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def data_folder():
    """Public model grids, fields and photometry, which are kept beside the checkout rather than in it."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the sample files are not in {folder}")
    return folder


@pytest.fixture
def run_command():
    """Run a command as its own MPI job."""

    def run(args, ranks=1, **kwargs):
        # os.environ is a copy from before MPI started, so it holds none of this job's run-time variables.
        options = {"env": dict(os.environ), "capture_output": True, "text": True, "timeout": 300} | kwargs
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        return subprocess.run([*launcher, *map(str, args)], **options)

    return run
