"""A client for web servers that tells a failed request from a file that is not there.

fsspec's own answers "no such file" to a 403, a 503 or a lost connection. zarr takes that for an
array with no attributes, or for a chunk of fill values.
"""

from http import HTTPStatus
from typing import Any

from fsspec.implementations.http import HTTPFileSystem

_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
_REFUSED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


def _failure(url: str, cause: BaseException) -> OSError:
    status = getattr(cause, "status", None)
    if status in _REFUSED:
        return PermissionError(f"The server refused {url} with HTTP {status}. Check your login.")
    reason = f"HTTP {status}" if status else f"{type(cause).__name__}: {cause}"
    return OSError(f"The request for {url} failed ({reason}). Try again.")


class WebFileSystem(HTTPFileSystem):
    """Only the statuses 404 and 410 mean that a file is absent."""

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        try:
            return await super()._info(url, **options)
        except FileNotFoundError as error:
            cause = error.__cause__
            if cause is None or getattr(cause, "status", None) in _ABSENT:
                raise
            raise _failure(url, cause) from None

    async def _exists(self, path: str, **options: Any) -> bool:
        try:
            await self._info(path)
        except FileNotFoundError:
            return False
        return True
