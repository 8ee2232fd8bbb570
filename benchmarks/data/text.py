"""TREC's questions, and the text of Python's help topics."""

from pydoc_data.topics import topics

from .source import DataSource

URL = "https://cogcomp.seas.upenn.edu/Data/QA/QC/"
FILES = {"train": "train_5500.label", "test": "TREC_10.label"}
CLASSES = ("ABBR", "DESC", "ENTY", "HUM", "LOC", "NUM")


def trec(source: DataSource, part: str) -> tuple[list[str], list[int]]:
    """The questions of "train" or "test", and their coarse classes."""
    relative = f"TREC/TREC.{part}"
    with source.reading("TREC", f"{relative} (from {URL}{FILES[part]})"):
        lines = source.file(relative, URL + FILES[part]).read_text("latin-1").splitlines()
        rows = [line.split(maxsplit=1) for line in lines if line.strip()]
        return [text for _, text in rows], [CLASSES.index(c.partition(":")[0]) for c, _ in rows]


def help_topics() -> str:
    """It comes with the interpreter, so it differs a little between Python versions."""
    return " ".join(" ".join(sorted(set(topics.values()))).split())
