"""Standard output and error that cannot stop a command, whatever they lead to."""

import errno
import io
import os
import sys
from typing import Any

# Windows gives EINVAL for a pipe that nobody reads any more.
_READER_GONE = (errno.EPIPE, errno.EINVAL)


class Stream(io.TextIOWrapper):
    """Escapes what its code page lacks. After a `failure` it discards what it is given, so that
    the work goes on and the files are written."""

    failure: OSError | None = None

    def write(self, text: str, /) -> int:
        try:
            return super().write(text)
        except OSError as error:
            self._discard(error)
            return len(text)

    def flush(self) -> None:
        try:
            super().flush()
        except OSError as error:
            self._discard(error)

    def _discard(self, error: OSError) -> None:
        self.failure = self.failure or error
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, self.fileno())
        os.close(nowhere)


def guard_streams() -> None:
    sys.stdout, sys.stderr = _guarded(sys.stdout), _guarded(sys.stderr)


def _guarded(stream: Any) -> Any:
    if stream is None:  # closed before we started
        return Stream(io.FileIO(os.devnull, "w"), "utf-8", "backslashreplace")
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.flush()
    return Stream(stream.buffer, stream.encoding, "backslashreplace", line_buffering=True)


def flush_streams() -> bool:
    """Whether all of standard output arrived. A reader that left, such as `head`, needs no word."""
    sys.stdout.flush()
    failure = getattr(sys.stdout, "failure", None)
    if failure and failure.errno not in _READER_GONE:
        sys.stderr.write(f"Error: standard output: {failure.strerror}.\n")
    sys.stderr.flush()
    return not failure
