"""Bytes to text, as people, Windows and spreadsheets save it."""

import codecs
import re

from indexctl.errors import DataError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
# Western text never has four different accents or symbols in a row; Cyrillic and Asian text does.
_OTHER_SCRIPT = re.compile(rb"([\x80-\x9f\xa1-\xff])(?!\1{3})[\x80-\x9f\xa1-\xff]{3}")


def decode(raw: bytes, where: str) -> str:
    """The text of a file, without a byte-order mark and with every line ended by a line feed."""
    return decode_as(raw, where)[0]


def decode_as(
    raw: bytes, where: str, encoding: str | None = None, fix: str = "Save the file as UTF-8."
) -> tuple[str, str]:
    """The text and the name of its encoding. A byte-order mark outranks `encoding`."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(name or "UTF-8")
    except LookupError:
        raise DataError(f"{where}: '{name}' is not an encoding. Name one such as cp1251 or shift_jis.") from None
    except UnicodeDecodeError as error:
        if name:
            raise DataError(f"{where}, line {_line(raw, error.start)}: this is not {name} text. {fix}") from None
        text, name = _western(raw, where, error.start, fix), "Windows-1252"
    text = text.lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, name or "UTF-8"


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0) * 2:
        return "UTF-16-LE"
    if even.count(0) > len(even) / 2 > odd.count(0) * 2:
        return "UTF-16-BE"
    return None


def _western(raw: bytes, where: str, first_odd_byte: int, fix: str) -> str:
    if other := _OTHER_SCRIPT.search(raw):
        position = other.start()
    elif _UTF8_LETTER.search(raw):
        position = first_odd_byte
    else:
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError as error:
            position = error.start
    raise DataError(
        f"{where}, line {_line(raw, position)}: the file's encoding is not UTF-8, UTF-16 or Windows-1252 "
        f"throughout. {fix}"
    )


def _line(raw: bytes, position: int) -> int:
    return max(raw.count(b"\n", 0, position), raw.count(b"\r", 0, position)) + 1
