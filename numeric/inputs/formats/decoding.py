"""Bytes to text: compression, encodings and line ends."""

import codecs
import importlib
import io
import re
from collections.abc import Set

from derive.errors import DataError, LimitError
from numeric.inputs.formats.code_pages import CODE_PAGES, code_page, decodes
from numeric.inputs.tables.settings import option
from numeric.inputs.tables.table import first_line, folded, quoted

MAX_BYTES = 2 * 1024**3
MAX_EXPANSION = 200
_ALWAYS_ALLOWED = 64 * 1024**2

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MIXED = "utf-8 with stray cp1252 bytes"
_STRAY = "[\udc80-\udcff]"
_SAMPLE = 65_536


def expansion_limit(size: int) -> int:
    """Return how many bytes a compressed file of this size may hold."""
    return min(MAX_BYTES, max(_ALWAYS_ALLOWED, MAX_EXPANSION * size))


def too_large(origin: str, limit: int) -> LimitError:
    """Return the error for a file of more than `limit` bytes."""
    return LimitError(
        f"The content of {origin} is over {limit // 1024**2:,} MB, more than is read from such a "
        "file. If it really is data, save it as Parquet or pass it as a lazy frame."
    )


def unreadable(origin: str, kind: str, error: BaseException) -> DataError:
    """Return our error for a file on which another library has failed."""
    return DataError(
        f"Cannot read {origin} as {kind}: {first_line(error)}. It may be damaged or cut short; "
        "save it again."
    )


def decompressed(content: bytes, origin: str) -> bytes:
    """Return the content, decompressed if need be. Its size is checked before any is kept."""
    module = next((m for magic, m in _COMPRESSIONS.items() if re.match(magic, content)), None)
    if module is None:
        return content
    limit = expansion_limit(len(content))
    try:
        with importlib.import_module(module).open(io.BytesIO(content)) as stream:
            if stream.seek(limit + 1) <= limit:
                stream.seek(0)
                return stream.read()
    except Exception as error:
        raise unreadable(origin, f"a {module} file", error) from None
    raise too_large(origin, limit)


def decode(
    content: bytes, origin: str, encoding: str | None, guess: str | None = None
) -> tuple[str, tuple[str, ...]]:
    """Return the text with its lines ended by line feeds, and a note if the encoding is a guess."""
    known = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    chosen = known or guess or _guess(content, origin)
    try:
        text = _mended(content) if chosen == _MIXED else content.decode(chosen)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        raise DataError(
            f"The text of {origin} is not valid {chosen} at byte {start + 1:,}. Give the right "
            f"encoding with {option('encoding')}, or save the file again as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if 0 < text.count("\0") <= text.count("\n") and not re.search("[\x01-\x08]", text):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} of {origin} has a NUL character. Remove it, and any others.")
    if "\0" in text or len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 8:
        raise _binary(origin)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if known or chosen == "utf-8":
        return text, ()
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[:_SAMPLE])
    example = f", which gives {quoted(word[0])}" if word else ""
    return text, (
        f"The text was read as {chosen}{example}. To override, give {option('encoding')}.",
    )


def _guess(content: bytes, origin: str) -> str:
    head = content[:4000]
    if head.count(0) > head.count(b"\n"):  # A few are stray, and are named once decoded.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 8 or min(even, odd) > max(even, odd) / 8:
            raise _binary(origin)
        return "utf-16-le" if odd > even else "utf-16-be"
    if content.isascii() or decodes(content, "utf-8"):
        return "utf-8"
    escaped = content.decode(errors="surrogateescape")
    if len(re.findall("[^\0-\x7f]", escaped)) >= 2 * len(re.findall(_STRAY, escaped)):
        return _MIXED
    return code_page(content)


def page_for(content: bytes, names: Set[str]) -> str | None:
    """Return a code page in which the start of the text has all these folded names."""
    for page in CODE_PAGES:
        head = folded(content[:_SAMPLE].decode(page, errors="replace"))
        if all(name in head for name in names) and decodes(content, page):
            return page
    return None


def _mended(content: bytes) -> str:
    """Decode UTF-8 in which some bytes are cp1252, as in rows pasted from an older file."""
    return re.sub(
        _STRAY,
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        content.decode(errors="surrogateescape"),
    )


def _binary(origin: str) -> DataError:
    return DataError(
        f"The content of {origin} is binary, or damaged, and no format that can be read. "
        "Save the data as CSV, xlsx or Parquet."
    )
