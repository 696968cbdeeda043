"""The code page of text that is not Unicode.

A table has too few words for a statistical detector to tell one Latin code page from another. But
the right page spells them all in the alphabet of one language, and a wrong one seldom does.
"""

import re
from collections.abc import Iterator

_WESTERN = (
    *("äöüßé", "àâæçéèêëîïôœùûüÿ", "áéíñóúü", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé", "äöåõüšž"),
    "àçèéíïòóúü",
)
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1254": ("çğıİöşüâîû",),
    "cp1250": _CENTRAL,
    "iso8859_2": _CENTRAL,
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_SCRIPTS = (
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "big5", "cp932", "cp949"),
    *("euc_jp", "koi8_r", "cp866"),
)
CODE_PAGES = (*_ALPHABETS, *_OTHER_SCRIPTS)

# Signs that may stand beside letters in any language. A power ends its unit, as in kg/m³.
_SIGNS = re.compile(
    r"[\0-\x7f\xa0°µ±×÷§·€«»®©™‰…\u2013\u2014\u2018-\u201e]"  # noqa: RUF001
    r"|(?<![^\W\d])[£¥½¼¾¿¡]|(?<=m)[²³](?!\w)|(?<!\w\w)[²ºª](?!\w)|(?<=\d)[ºª]"
)
_MOST_LINES = 2000


def code_page(content: bytes) -> str:
    """Return the likeliest code page of this text.

    >>> words = [("pääö Hyvää", "cp1252"), ("Łódź żyto", "cp1250"), ("Şanlıurfa", "cp1254")]
    >>> [code_page(text.encode(page)) for text, page in words]
    ['cp1252', 'cp1250', 'cp1254']
    """  # noqa: RUF002
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:_MOST_LINES])
    return next(page for page in _likeliest_first(sample) if decodes(content, page))


def _likeliest_first(sample: bytes) -> Iterator[str]:
    words = set(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", sample))
    runs = sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words)
    western = _accents(sample, "cp1252")
    # Names from several western countries fit no one alphabet, and may by chance fit another.
    cosmopolitan = western is not None and western <= set("".join(_WESTERN)) - set("ìšžœÿ")
    if cosmopolitan and 2 * runs < len(words):
        yield "cp1252"
    for page, alphabets in _ALPHABETS.items():
        accents = _accents(sample, page)
        fits = accents is not None and any(accents <= set(alphabet) for alphabet in alphabets)
        if fits and (not runs or any(re.search(rb"[a-z]", word) for word in words)):
            yield page
    if runs or western is None:
        from charset_normalizer import from_bytes

        matches = from_bytes(sample, cp_isolation=["cp1252", "cp1250", *_OTHER_SCRIPTS])
        yield from (match.encoding for match in matches)
    yield from ("cp1252", "latin-1")


def _accents(sample: bytes, page: str) -> set[str] | None:
    """Return the characters beyond ASCII and the common signs, in lower case."""
    if not decodes(sample, page):
        return None
    text = sample.decode(page)
    capitals = re.findall(r"(?<=[a-z])[^\0-\x7f]", text)
    if any(letter.isupper() for letter in capitals):
        return None
    return {c.lower() if len(c.lower()) == 1 else c for c in _SIGNS.sub("", text)}


def decodes(content: bytes, encoding: str) -> bool:
    """Return whether the bytes are valid in this encoding."""
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
