"""Programs that were written against a release still run, and nobody has edited them or the stored files."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import boxmin

TESTS = Path(__file__).parents[2] / "tests"
RELEASES = sorted(path.name for path in (TESTS / "released").iterdir())


def assert_passes(program, *arguments):
    # A program may change its folder, and must still find the package under test.
    environment = {**os.environ, "PYTHONPATH": str(Path(boxmin.__file__).resolve().parents[1])}
    run = subprocess.run([sys.executable, program, *arguments], capture_output=True, text=True, env=environment)
    assert (run.returncode, run.stdout) == (0, "passed\n"), run.stderr


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_python_program_runs(release):
    assert_passes(TESTS / "released" / release / "python.py")


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_user_of_the_command_runs(release):
    assert_passes(TESTS / "released" / release / "command.py", sys.executable, "-m", "boxmin")


def test_released_programs_and_stored_files_are_unchanged():
    """If one of them fails, mend the product. Only a new file gets a new line in the list, from `sha256sum`."""
    lines = (TESTS / "SHA256SUMS").read_text().splitlines()
    listed = {name: digest for digest, name in map(str.split, lines)}
    paths = [path for folder in ("released", "stored") for path in (TESTS / folder).rglob("*") if path.is_file()]
    found = {path.relative_to(TESTS).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    assert found == listed
