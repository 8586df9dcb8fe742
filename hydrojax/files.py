"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(
    path: Path, instead: Callable[[], Path | None] = lambda: None
) -> Iterator[Callable[[bytes], None]]:
    """A function that writes beside `path`. If all goes well, that is flushed to disk and renamed
    over it, or over the file in that folder which is wanted `instead` by then."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")

    @contextmanager
    def blaming_path() -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None

    def write(data: bytes) -> None:
        with blaming_path():
            stream.write(data)

    with blaming_path():
        stream = draft.open("xb")
    try:
        yield write
        path = instead() or path
        with blaming_path():
            stream.flush()
            os.fsync(stream.fileno())
            stream.close()
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path)
    finally:
        with suppress(OSError):
            stream.close()
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as write:
        write(data)
