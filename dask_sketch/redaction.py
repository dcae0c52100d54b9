"""Keeping credentials out of messages."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

_SECRET_NAME = re.compile("key|secret|token|pass|credential|auth|sig|cookie|connection", re.I)
_LOGIN = re.compile(r"://[^/\s:@]*:([^\s@]*)@")
_SHORTEST = 4  # hiding every "1" or "no" would only garble a message


def _secret_values(options: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from _secret_values(value, secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(options, list | tuple):
        for value in options:
            yield from _secret_values(value, secret)
    elif isinstance(options, str) and secret:
        yield options
    elif isinstance(options, str) and "://" in options:
        yield from _LOGIN.findall(options)
        yield options.partition("?")[2]


def secrets_in(*sources: Any) -> tuple[str, ...]:
    """The credentials in these URLs and storage options, longest first."""
    found = {form for value in _secret_values(sources) for form in (value, unquote(value))}
    return tuple(sorted((s for s in found if len(s) >= _SHORTEST), key=len, reverse=True))


def redact(text: str, secrets: tuple[str, ...] = ()) -> str:
    """`text` without `secrets`, and without the login and query of any URL."""
    text = re.sub(r"://[^/\s]*@", "://", text)
    text = re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]+", r"\1", text)
    for secret in secrets:
        text = text.replace(secret, "***")
    return text


def _leaks(error: BaseException | None, secrets: tuple[str, ...]) -> bool:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if any(redact(text, secrets) != text for text in (str(error), repr(error))):
            return True
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return False


@contextmanager
def redacting(secrets: tuple[str, ...]) -> Iterator[None]:
    """Replace an error that quotes a credential, as storage libraries' errors can."""
    try:
        yield
    except Exception as error:
        if not _leaks(error, secrets):
            raise
        message = redact(str(error), secrets)
        if type(error).__module__.partition(".")[0] in ("builtins", "dask_sketch"):
            kind = ValueError if isinstance(error, UnicodeError) else type(error)
            raise kind(message) from None
        raise OSError(f"{type(error).__name__}: {message}") from None
