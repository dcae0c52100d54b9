"""Run a command line in this process."""

import json

from click.testing import CliRunner

from dask_sketch.cli import main


def run(line):
    return CliRunner().invoke(main, line.split())


def facts(line):
    """The JSON of a command that must succeed."""
    result = run(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
