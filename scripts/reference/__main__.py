"""Writes docs/reference from the source: `python -m scripts.reference`."""

from scripts.reference.pages import FOLDER, pages

FOLDER.mkdir(exist_ok=True)
for name, text in pages().items():
    (FOLDER / name).write_text(text, "utf-8")
