"""Telling numbers, dates and amounts from labels that merely hold digits, such as 18-29.

A date or an amount is not read, but as indicators it would give a wrong model in silence.
"""

import re
from collections import Counter
from collections.abc import Sequence

_NUMBER = r"[+−-]? ?[.,]?\d[\d.,'’ ]*(e[+−-]?\d+)?"
_CURRENCY = r"([a-z]{0,2}[$£¥¢\u20a0-\u20cf]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|rs\.?|kr\.?)"
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATES = (
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t,].*)?",
    r"\d{4}[-/](0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])-(19|20)\d\d|\d+/\d+",
    r"\d{4}[- ]?[qmw]\d\d?|q[1-4][- ]?\d{4}",
    r"\d+:\d\d[\d:.]* ?([ap]m)?|\d{8}t\d+z?|\d{4}年\d.*",
    rf"([a-z]+, )?\d+(st|nd|rd|th|\.)?[-/ ]?{_MONTH}([-/, ]*\d.*)?",
    rf"([a-z]+,? )?{_MONTH}[-/ ]\d.*",
)
_AMOUNTS = (
    rf"[(+−-]?{_CURRENCY} ?\(?{_NUMBER} ?(k|m|b|bn)?\)?",
    rf"\(?{_NUMBER}(k|m|b|bn)? ?({_CURRENCY}|[%‰°*-])\)?",
    rf"{_NUMBER}([kmcµ]?[glm]|lbs?|oz|ft|mi|min|[kmgt]b)",
    rf"[~≈]{_NUMBER}|\({_NUMBER}\)|\d+' ?\d+\"?",
    # This pattern matches a value with its uncertainty (5 ± 1), and Fortran's notation (1.5d+3).
    rf"{_NUMBER}(±|\+/-){_NUMBER}|[+-]?\d*\.\d+d[+-]\d+",
    r"(\d+ ?(d|days?|h|hrs?|hours?|m|mins?|s|secs?|ft|in|st|lbs?|oz) ?){2,}",
)
_IS_NUMBER = re.compile(rf"{_NUMBER}|true|false", re.IGNORECASE)
_IS_DATE_OR_AMOUNT = re.compile("|".join(_DATES + _AMOUNTS), re.IGNORECASE)
# In labels such as 4th, 30s, 2b and "65 and over", the text after the number is not a unit.
_NO_UNIT = r"\d+(st|nd|rd|th|0s|[a-e])$|.* (and|or|plus)\b"
_WITH_UNIT = re.compile(rf"(?!{_NO_UNIT}){_NUMBER}(?P<unit>(°|[^\W\d])\D*\d?)", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with any country's decimal and thousands marks."""
    return bool(_IS_NUMBER.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    return is_number(cell) or bool(_IS_DATE_OR_AMOUNT.fullmatch(cell))


def mostly_quantities(cells: Sequence[str]) -> bool:
    """Whether at least half of the cells are numbers, dates or amounts with a unit.

    A word is a unit if it follows several numbers, as in 5 kg and 7 kg, but not 1 low and 2 high.
    """
    units = {cell: match["unit"] for cell in set(cells) if (match := _WITH_UNIT.fullmatch(cell))}
    uses = Counter(units.values())
    count = sum(is_quantity(cell) or uses[units.get(cell)] > 1 for cell in cells)
    return 2 * count >= len(cells)
