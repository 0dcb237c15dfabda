"""Text for people: other people's on a terminal, and times."""

import time


def printable(text: str) -> str:
    """Control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def utc_time(seconds: float | None = None) -> str:
    """A time since 1970, or now, as messages give it."""
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))
