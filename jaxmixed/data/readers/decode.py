"""Text in any encoding to UTF-8 with plain line ends."""

from __future__ import annotations

import codecs
import io
import re
from itertools import islice

from jaxmixed.data.readers.source import Source, show
from jaxmixed.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 850, 866)]
_CODE_PAGES += ["gb18030", "mac_roman"]
_WESTERN_ALPHABETS = (
    "àâæçéèêëîïôœùûü",
    "äöüßé",
    "áéíñóúüï",
    "áâãàçéêíóôõú",
    "àèéìòù",
    "åæøé",
    "åäöé",
    "áðéíóúýþæö",
)
# The same bytes are other letters further east: è is č, æ is ć, ý is ı. Read as Western, those letters stand
# where Western spelling seldom has them.
_EASTERN_SPELLINGS = {
    "cp1250": r"[aeiou][æø]|æ[aiou]|[aeo]è|è[aeiouk]|iè$|[ìù]\w|[aeiou]ò$|ñ(?![aeiouáéíóú])|œ(?![uidl])"
    r"|õ(?!e)|ã[^oes]|[a-z]{3}[³¹º]|^ð|^º[a-z]{2}",
    "cp1254": "[ðýþ]",
}
_SIGNS = "°µ±²³€£‘“”„«»…®©™§‰½¼¾ºª´•"  # found beside a word, never inside one
_BREAKS = re.compile("[\x00-@[-`{-\x7f\u00a0–—’·×]+")


def to_utf8(data: bytes, encoding: str | None, source: Source) -> tuple[bytes, str | None]:
    """The text, and the encoding if it is only a guess."""
    guess = None
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding is None and b"\0" in data[:4096].rstrip(b"\0"):
        raise _not_text(data, source)
    if encoding is None and not _is_utf8(data):
        if _reads_as_western(data):
            encoding = "cp1252"
            _warn_if_eastern(data, source)
        else:
            encoding = guess = _guess(data)
    if encoding is not None:
        data = _recode(data, encoding, source, errors="replace" if guess else "strict")
        if encoding != "utf-8" and not guess:
            source.note(f"The text was read as {encoding}.")
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if b"\0" in data:
        raise _not_text(data, source)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guess


def encoding_doubt(guess: str, source: Source) -> str:
    return (
        f"{source.name} is not UTF-8 and does not say what it is; {guess} is a guess. Save it as UTF-8, or "
        f'set encoding= (--encoding), for example encoding="{guess}".'
    )


def _not_text(data: bytes, source: Source) -> DataError:
    line = data.count(b"\n", 0, data.find(b"\0")) + 1
    return DataError(
        f"{source.name} is not a text table, or is damaged: line {line} has a zero byte. Save it as CSV, "
        "Excel or Parquet, or set encoding= (--encoding)."
    )


def _recode(data: bytes, encoding: str, source: Source, errors: str) -> bytes:
    try:
        return data.decode(encoding, errors).encode()
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16, cp1252 or the like.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line} of {source.name} is not valid {encoding}. Set another encoding= (--encoding), "
            "or save the file again as UTF-8."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:4096:2], data[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 20:
            return name
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder, step = codecs.getincrementaldecoder("utf-8")(), 2**20
    try:
        for start in range(0, len(data), step):
            decoder.decode(data[start : start + step], final=start + step >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _sample(data: bytes) -> bytes:
    """Lines that are not plain ASCII."""
    return b"\n".join(islice((line for line in io.BytesIO(data) if not line.isascii()), 2000))


def _reads_as_western(data: bytes) -> bool:
    """Whether Windows-1252 gives only words that one Western European alphabet can spell.

    Statistical detectors need more text than a table of numbers with a few names has.
    """
    try:
        words = set(_BREAKS.split(_sample(data).decode("cp1252")))
    except UnicodeDecodeError:
        return False
    for word in words:
        word = word.strip(_SIGNS) if not re.match("£[^\\W\\d]", word) else word
        accents = [letter for letter in word.lower() if not letter.isascii()]
        if accents and (
            not any(set(accents) <= set(alphabet) for alphabet in _WESTERN_ALPHABETS)
            or (len(accents) == len(word) and word not in ("à", "é", "Ø", "Å"))
            or re.search("[a-z][À-Þ]", word)
        ):
            return False
    return True


def _warn_if_eastern(data: bytes, source: Source) -> None:
    words = _BREAKS.split(_sample(data).decode("cp1252"))
    for page, spelling in _EASTERN_SPELLINGS.items():
        if word := next((word for word in words if re.search(spelling, word.lower())), None):
            other = word.encode("cp1252").decode(page, "replace")
            source.note(
                f"{source.name} does not say how its text is encoded, and was read as Western European. If "
                f'{show(word)} should be {show(other)}, set encoding="{page}" (--encoding {page}); if it is '
                'right, set encoding="cp1252" (--encoding cp1252).',
                "doubtful_reading",
            )
            return


def _guess(data: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(_sample(data), cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
