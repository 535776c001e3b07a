"""Turn a file's bytes into text."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zlib

from klic.errors import ArgumentError, DataError
from klic.wording import echo, function

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"PAR1\x15": "a Parquet file",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
}
_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
_SAVE = "Save it as CSV in UTF-8"


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with one kind of line end, space and accent, and a warning of any guess."""
    data = _unpacked(data)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise DataError(f"The file is {kind}, not a text table. {_SAVE}.")
    known = encoding or _marked(data)
    warnings = []
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise ArgumentError(
            f'`encoding` must be a name such as "cp1252" or "shift_jis", not {echo(encoding)}.'
        ) from None
    except UnicodeDecodeError as error:
        if known or not (word := _western_word(data)):
            before = data[: error.start].decode(known or "utf-8", "replace")
            raise DataError(
                f"Line {len((before + '.').splitlines())} of the file is not valid "
                f"{known or 'UTF-8'}, so its encoding is unknown or mixed. {_SAVE}, or give "
                f"{function('klic_read')} {'another' if encoding else 'its'} `encoding`."
            ) from None
        text = data.decode("cp1252")
        warnings = [
            f"The file is not in UTF-8. It was read as Windows-1252, which gives {word!r}. If that "
            f"is misspelt, give {function('klic_read')} the file's `encoding`."
        ]
    if re.search(r"[\x01-\x08]", text[:4096]):
        raise DataError(f"The file holds binary data, not a text table. {_SAVE}.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").replace("\ufeff", "")
    text = text.replace("\u00a0", " ").removesuffix("\x1a")
    return unicodedata.normalize("NFC", text), warnings


def _unpacked(data: bytes) -> bytes:
    codec = next((codec for start, codec in _COMPRESSED.items() if re.match(start, data)), None)
    try:
        return codec.decompress(data) if codec else data
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
        raise DataError(
            "The file is compressed, but damaged or cut short. Copy it again."
        ) from None


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each separator and digit.
    even, odd = data[:2000:2], data[1:2000:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else None


def _western_word(data: bytes) -> str | None:
    """A word with an accent, if all such words read as Western European ones in Windows-1252."""
    if not data.decode("utf-8", "ignore").isascii():
        return None
    try:
        words = _WORD.findall(data.decode("cp1252"))
    except UnicodeDecodeError:
        return None
    return None if any(re.search(r"[^\x00-\x7f]{3}", word) for word in words) else words[0]
