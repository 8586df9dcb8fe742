"""Finding out how a file's text was saved."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gbk"]


def detect_encoding(data: bytes) -> tuple[str, bool]:
    """An encoding for `data`, and whether it is only a guess.

    A byte-order mark stays in the decoded text, so encoding that text gives `data` again.
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding, False
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 0.3 * len(head) < zeros.count(0) > 0.9 * head.count(0):
            return encoding, False
    if _round_trips(data, "utf-8"):
        return "utf-8", False
    if _mostly_utf8(data):
        return "utf-8", True
    candidates = [*_likely_code_pages(data), "cp1252"]
    return next((page for page in candidates if _round_trips(data, page)), "latin-1"), True


def _mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with a few stray bytes, as when text is pasted from another file."""
    text = data.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    return len(re.findall(r"[^\x00-\x7f]", text)) - stray >= 2 * stray


def _likely_code_pages(data: bytes) -> list[str]:
    """Network files hold too little prose for statistics alone, so look at the words first."""
    words = [word for word in re.findall(rb"[A-Za-z\x80-\xff]+", data) if not word.isascii()]
    accented = sum(len(re.findall(rb"[A-Za-z]", w)) * 2 >= len(w) or len(w) == 1 for w in words)
    if accented * 2 > len(words):
        return []
    sample = b" ".join(words[:2000])
    if _round_trips(sample, "gb2312"):
        return ["gbk"]
    import charset_normalizer  # slow to load, and seldom needed

    matches = charset_normalizer.from_bytes(sample, cp_isolation=_NON_LATIN_PAGES)
    return [match.encoding for match in matches]


def _round_trips(data: bytes, encoding: str) -> bool:
    try:
        return data.decode(encoding).encode(encoding) == data
    except UnicodeError:
        return False
