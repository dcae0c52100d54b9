"""What the command line prints: results on stdout, warnings and errors on stderr."""

import json
import math
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from dask_sketch.redaction import redact, secrets_in

STORAGE = "dask_sketch.storage_options"  # its key in the context's `meta`
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_ITEMS = 12
_INTERRUPTED = 128 + signal.SIGINT


def harmless(text: Any) -> str:
    """`text` with its control characters spelled out, so that they cannot drive the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(line: str = "", *, err: bool = False) -> None:
    """Print one line, whatever the terminal's encoding."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "ascii"
    click.echo(harmless(line).encode(encoding, "backslashreplace").decode(encoding), err=err)


def _jsonable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def _short(value: Any) -> str:
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > _MOST_ITEMS else ""
        return ", ".join(map(_short, value[:_MOST_ITEMS])) + more
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.6g}"
    return "none" if value is None else str(value)


def _say_facts(facts: Mapping[str, Any], indent: str = "") -> None:
    for name, value in facts.items():
        if value and isinstance(value, list) and isinstance(value[0], dict):
            value = {str(number): item for number, item in enumerate(value, 1)}
        if isinstance(value, dict):
            say(f"{indent}{name}:")
            _say_facts(value, indent + "  ")
        elif value is not None or not indent:  # an absent detail needs no line
            say(f"{indent}{name}: {_short(value)}")


def report(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print a command's result: one JSON object, or a line for each fact."""
    if as_json:
        click.echo(json.dumps(_jsonable(facts)))
    else:
        _say_facts(_jsonable(facts))


def say_table(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    """Print aligned columns."""
    cells = [[harmless(_short(cell)) for cell in row] for row in _jsonable([header, *rows])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a request to terminate as Ctrl-C, which cancels the work and removes drafts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def plain_messages(ctx: click.Context) -> Iterator[None]:
    """Show each warning once, and an error as one line with no traceback and no credentials."""
    said: set[str] = set()

    def line(message: Any) -> str:
        return " ".join(redact(str(message), secrets_in(ctx.meta.get(STORAGE), sys.argv)).split())

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        if (text := line(message)) not in said:
            said.add(text)
            say(f"Warning: {text}", err=True)

    with warnings.catch_warnings(), _stopping_cleanly():
        warnings.showwarning = show_warning
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except click.ClickException as error:
            error.message = "\n".join(map(harmless, redact(error.message).split("\n")))  # type: ignore[misc]
            raise
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            say("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)
        except Exception as error:
            if os.environ.get("DASK_SKETCH_DEBUG") == "1":
                raise
            message = line(error)
            if not isinstance(error, ValueError | TypeError | OSError | ImportError):
                message = f"{type(error).__name__}: {message} (DASK_SKETCH_DEBUG=1 shows where)"
            say(f"Error: {message}", err=True)
            ctx.exit(1)
