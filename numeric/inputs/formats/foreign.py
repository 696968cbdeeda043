"""Files that cannot be read, known by their first bytes so that the refusal gives the cause."""

import re

from derive.errors import DataError

_EXPORT = "Export the data from that program as CSV."
_RESAVE = "Open it in a spreadsheet program, and save it as xlsx or CSV."
_START = rb"(?is)(?:\xef\xbb\xbf)?\s*"
_KINDS = {
    _START + rb"<\?xml.*urn:schemas-microsoft-com:office:spreadsheet": (
        "an Excel 2003 XML file",
        _RESAVE,
    ),
    _START + rb"(?:<.*)?<(?:!doctype html|html|table)[\s>]|MIME-Version:": (
        "a web page (HTML), whatever its name says",
        _RESAVE,
    ),
    _START + rb"<\?xml": ("XML", "Save the table in it as CSV."),
    _START + rb'(?:\[\s*)?\{\s*"[^"]*"\s*:': (
        "JSON",
        "Save it as CSV, or in Python load it and pass a dict of columns.",
    ),
    rb"%PDF-|\{\\rtf": ("a document (PDF or RTF)", "Copy its table into a spreadsheet."),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "In R, save it with write.csv."),
    rb"(?:\*\*COMPRESSED\*\* ){2}": ("a SAS CPORT file", _EXPORT),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"ARROW1\0|FEA1": ("an Arrow (Feather) file", "Save it as Parquet, or pass it as a frame."),
    rb"MATLAB \d\.\d MAT|\x89HDF\r\n": ("a MATLAB or HDF5 file", _EXPORT),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("an archive", "Unpack the data first."),
}
_ENCRYPTED_OFFICE = "EncryptedPackage".encode("utf-16-le")


def refuse_foreign(content: bytes, origin: str) -> None:
    """Refuse a file whose first bytes show a format that cannot be read."""
    office = content.startswith(b"\xd0\xcf\x11\xe0")
    if content[8:20] == b"ENCRYPTEDSAV" or (office and _ENCRYPTED_OFFICE in content):
        raise locked(origin)
    for magic, (kind, remedy) in _KINDS.items():
        if re.match(magic, content[:2000]):
            raise DataError(f"Cannot read {origin}: it is {kind}. {remedy}")


def locked(origin: str) -> DataError:
    """Return the error for a workbook that has a password."""
    return DataError(
        f"Cannot read {origin}: it is protected by a password. Open it in the program that made "
        "it, and save a copy without one."
    )
