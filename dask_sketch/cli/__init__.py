"""The `dask-sketch` command. Its modules import the library only once a command runs."""

from importlib import import_module
from typing import Any

import click

from dask_sketch import __version__
from dask_sketch.cli.terminal import plain_messages

# Each names the module that defines its `command`.
_COMMANDS = {
    "demo": "Cluster the pixels of two photographs on a local cluster.",
    "scan": "Read data once, describe it, and save a scan to fit models on.",
    "sketch": "Read data once, and save a sketch of it.",
    "merge": "Add saved sketches or scans together.",
    "update": "Add the rows appended since a sketch or scan was saved.",
    "info": "Describe a scan, sketch, model, feature map, ledger or data file.",
    "fit": "Learn k-means, a Gaussian mixture or PCA from data, a scan or a sketch.",
    "predict": "Write a saved model's label or scores for each row.",
    "plan": "Tell whether a private sketch can succeed, without reading data.",
    "project": "Reduce the columns by a random projection.",
    "duplicates": "Find pairs of nearly identical texts or rows.",
    "neighbors": "Find each row's nearest rows, or those of some queries.",
    "spectral": "Cluster rows by the graph of their neighbours.",
    "warm": "Compile the kernels ahead of time, as for a container image.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        with plain_messages(ctx):
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dask-sketch")
def main() -> None:
    """Read a large array once, and learn from a small, mergeable sketch of it."""
