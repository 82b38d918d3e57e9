"""Text in the CSV files that we write."""


def inert(text: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula."""
    formula = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{text}" if formula else text
