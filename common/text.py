"""Other people's text on a terminal."""


def printable(text: str) -> str:
    """Control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
