"""Numbers as Fortran programs read and print them."""

import re
from collections.abc import Iterator

_NUMBER = re.compile(
    r"""(?P<mantissa> [+-]? (?: \d+ (?P<point>\.)? \d* | (?P<leading>\.) \d+ ) )
        (?: [edq] (?P<exponent> [+-]? \d+ )
          | (?P<bare> [+-] \d{3} ) (?! [\d.] )  # three digits of exponent leave no room for the letter
        )?
      | (?P<special> [+-]? (?: infinity | inf | nan ) )""",
    re.VERBOSE | re.IGNORECASE,
)
_REPEAT = re.compile(r"(\d{1,7})\*(?=[^*])")  # list-directed output writes 3*0.5 for three equal values

# One number in some locales. Read as two, it would pass for an array.
_COMMA_INSIDE = re.compile(r"(?<!\S)[+-]?\d+,\d{3,}(?:[edq][+-]?\d+)?(?!\S)", re.IGNORECASE)


def read_numbers(text: str) -> list[float]:
    """The numbers in a program's output, also as only Fortran prints them.

    That is ``2.5D+01``, ``1.234567-100``, ``3*0.5`` and fields that touch, as in ``-1.25E+00-2.50E+00``.
    Numbers are separated by blanks or commas.

    Raises
    ------
    ValueError
        At a word that is not a number, such as the asterisks of a field that overflowed.
    """
    if match := _COMMA_INSIDE.search(text):
        raise ValueError(
            f"{match[0]!r} could be one number or two. Have the program print decimal points, as most do "
            "with env={'LC_ALL': 'C'}, or a blank after each comma"
        )
    numbers: list[float] = []
    for word in text.removeprefix("\ufeff").replace(",", " ").split():
        repeat = _REPEAT.match(word)
        numbers += list(_in_word(word, repeat.end() if repeat else 0)) * (int(repeat[1]) if repeat else 1)
    return numbers


def _in_word(word: str, start: int) -> Iterator[float]:
    while start < len(word):
        match = _NUMBER.match(word, start)
        end = match.end() if match else start
        is_real = match is not None and bool(match["point"] or match["leading"] or match["special"])
        # Only a sign shows where the next field begins, and 2024-01-05 is no row of numbers.
        touches = end < len(word) or (match is not None and match["bare"])
        if match is None or word[end : end + 1] not in "+-" or (touches and not is_real):
            hint = ": the value did not fit the program's field" if "**" in word else ""
            raise ValueError(f"{word!r:.60} is not a number{hint}")
        yield float(match["special"] or f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}")
        start = end


def fitted(value: float, width: int) -> str | None:
    """The text of at most `width` characters that is nearest to `value`, if there is any.

    It always has a decimal point, without which Fortran's fixed formats would imply one.
    """
    candidates = []
    for digits in range(min(width, 17)):
        mantissa, _, exponent = format(value, f"#.{digits}e").partition("e")
        candidates += [format(value, f"#.{digits}f"), f"{mantissa}e{int(exponent or 0)}"]
    fitting = [text for text in candidates if len(text) <= width]
    return min(fitting, key=lambda text: (abs(float(text) - value), "e" in text, len(text)), default=None)
