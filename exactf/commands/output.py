"""Where results go: standard output, and files that replace nothing of the user's."""

import errno
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from derive.display.printout import WarningNote, plain
from derive.display.result import Result, printout_of
from derive.errors import ExactfError, OptionError, listing

PICTURES = "means", "residuals", "variability", "covariates", "counts"
"""The functions of `exactf.plots` that take the result of `anova`, `fit` or `contrasts`."""

_MAKER = "exactf.plots"
_OWN_MARKS = (b'<meta name="generator" content="exactf', _MAKER.encode())
_METADATA_KEY = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}


@contextmanager
def standard_streams() -> Iterator[None]:
    """Write redirected output as UTF-8, and turn a failure to write into one message."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    if sys.stdout is None:
        raise OptionError("Standard output is closed. Send it to a file instead.")
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        if error.filename is not None or error.errno is None:
            raise
        _discard(sys.stdout)
        # A reader such as head has seen enough if the pipe breaks, which on Windows is EINVAL.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise OptionError(
                f"Cannot write the output: {error.strerror}. It is incomplete; send it elsewhere."
            ) from None


def complain(message: str) -> None:
    try:
        print("exactf: " + "\n".join(map(plain, message.split("\n"))), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Send a stream to the null device, so that Python's last flush of it cannot fail."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def show(result: Result, format: str) -> None:
    """Print a result. CSV has no place for notes, so they go to standard error."""
    print(result.render(format))
    if format == "csv":
        printout = printout_of(result)
        remark(printout.warnings, "Warning")
        remark(printout.notes)


@contextmanager
def shown_first(result: Result, format: str) -> Iterator[None]:
    """Print a result, and then run the block, which writes files.

    A file that fails thus never costs the table. Nor does a closed pipe cost the files.
    """
    try:
        show(result, format)
        sys.stdout.flush()
    except OSError:
        yield
        raise
    yield


def remark(notes: Iterable[str], heading: str = "Note") -> None:
    for note in notes:
        kind = "Warning" if isinstance(note, WarningNote) else heading
        print(f"{kind}: {plain(note)}", file=sys.stderr)


class Files:
    """The pictures and the report that were asked for, checked before any work is done.

    `kinds` names the functions of `exactf.plots` that suit the result, the default first.
    """

    def __init__(
        self,
        source: str | None,
        plots: Sequence[str],
        kinds: Sequence[str],
        force: bool,
        report: str | None = None,
    ) -> None:
        self._pictures = [_picture(request, kinds) for request in plots]
        self._source = None if source in (None, "-") else Path(str(source)).name
        self._report = None if report is None else Path(report)
        paths = [path for _, path in self._pictures] + ([self._report] if self._report else [])
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise OptionError("Two outputs have the same file name. Give each its own.")
        for path in paths:
            try:
                _check_target(path, source, force)
            except OSError as error:
                raise _unwritable(path, error) from None

    def write(self, result: Any) -> None:
        """Write every file that can be made, and then report those that could not."""
        makers = {path: partial(_draw, result, kind, path) for kind, path in self._pictures}
        if self._report is not None:
            makers[self._report] = partial(_page, result, self._source)
        failures = []
        for path, make in makers.items():
            try:
                path.write_bytes(make())
            except ExactfError as error:
                failures.append(str(error))
            except OSError as error:
                failures.append(str(_unwritable(path, error)))
            except Exception as error:  # matplotlib, with the user's settings, may raise anything.
                failures.append(f"Cannot make {str(path)!r}: {error}")
            else:
                print(f"Wrote {plain(str(path))}", file=sys.stderr)
        if failures:
            raise OptionError("\n".join(failures))


def _page(result: Any, source: str | None) -> bytes:
    from exactf.report import html

    return html(result, source=source).encode(errors="backslashreplace")


def _picture(request: str, kinds: Sequence[str]) -> tuple[str, Path]:
    kind, sign, name = request.partition("=")
    kind, path = (kind, Path(name)) if sign else (kinds[0], Path(request))
    if kind not in kinds:
        raise OptionError(f"There is no {kind!r} picture here. The kinds are {listing(kinds)}.")
    if path.suffix.lower() not in _METADATA_KEY:
        raise OptionError(
            f"A picture's file must end in .png, .svg or .pdf, as in --plot {kinds[0]}=out.png; "
            f"got {request!r}."
        )
    return kind, path


def _draw(result: Any, kind: str, path: Path) -> bytes:
    from exactf import plots

    buffer, suffix = io.BytesIO(), path.suffix.lower()
    metadata = {_METADATA_KEY[suffix]: _MAKER}
    getattr(plots, kind)(result).savefig(buffer, format=suffix[1:], dpi=150, metadata=metadata)
    return buffer.getvalue()


def _check_target(path: Path, source: str | None, force: bool) -> None:
    if path.is_dir() or not path.parent.is_dir():
        cause = "is a folder" if path.is_dir() else "is in a folder that does not exist"
        raise OptionError(f"{str(path)!r} {cause}. Name a file in an existing folder.")
    if not path.is_file():
        return
    if _is_source(path, source):
        raise OptionError(f"{str(path)!r} is the input file. Choose another name for the output.")
    content = b"" if force else path.read_bytes()
    if content and not any(mark in content for mark in _OWN_MARKS):
        raise OptionError(
            f"{str(path)!r} exists, and exactf did not write it. Choose another name, or give "
            "--force to replace it."
        )


def _is_source(path: Path, source: str | None) -> bool:
    try:
        given = (
            os.fstat(sys.stdin.fileno())
            if source == "-"
            else Path(source or "").expanduser().stat()
        )
    except (OSError, ValueError):
        return False
    return os.path.samestat(path.stat(), given)


def _unwritable(path: Path, error: OSError) -> OptionError:
    return OptionError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.")
