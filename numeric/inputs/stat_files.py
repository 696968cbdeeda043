"""SAS, SPSS and Stata files as tables, through the optional pyreadstat."""

import io
import re
from typing import Any

from derive.errors import DataError
from numeric.inputs.columns import Labelled
from numeric.inputs.decoding import unreadable
from numeric.inputs.settings import Settings

_TRANSPORT_RECORD = 80
_FORMATS = {
    "sav": ("an SPSS file", rb"\$FL[23]"),
    "por": ("an SPSS file", rb"(?!)"),
    "dta": ("a Stata file", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"),
    "sas7bdat": ("a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
}


def stat_format(content: bytes, origin: str) -> str | None:
    """The format that the first bytes show, if it is one of these."""
    if origin.lower().endswith(".por"):
        return "por"
    return next((name for name, (_, magic) in _FORMATS.items() if re.match(magic, content)), None)


def stat_columns(content: bytes, origin: str, form: str, settings: Settings) -> dict[str, Any]:
    """The columns, with their value labels. Values declared as missing are missing."""
    kind = _FORMATS[form][0]
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{origin} is {kind}, which needs exactf's stat-files extra: pip install pyreadstat."
        ) from None
    if form == "xport" and len(content) % _TRANSPORT_RECORD:
        raise unreadable(origin, kind, EOFError("its last record is incomplete"))
    encoding = {"encoding": settings.encoding} if settings.encoding else {}
    try:
        reader = getattr(pyreadstat, f"read_{form}")
        columns, about = reader(io.BytesIO(content), output_format="dict", **encoding)
    except Exception as error:
        raise unreadable(origin, kind, error) from None
    labels = about.variable_value_labels
    return {
        name: Labelled(list(values), labels[name])
        if name in labels and not any(isinstance(value, str) for value in values)
        else values
        for name, values in columns.items()
    }
