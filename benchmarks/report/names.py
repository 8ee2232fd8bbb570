"""The one plain name of each method, as every table and figure has it."""

from ..methods import TUNED_ADAM, WINDOW, base_name

WINDOW_UPDATE = "NLTGCR, window update"
ONE_GRADIENT = "NLTGCR, one-gradient update"
PRINTED = "Algorithm 2 as printed"
NORMALISED = "authors' normalised form"

# A family stands for whichever of its members has the best validation loss.
FAMILIES = {
    WINDOW_UPDATE: (WINDOW,),
    ONE_GRADIENT: ("nltgcr",),
    PRINTED: ("paper",),
    NORMALISED: ("paper-normalized", "paper-cosine"),
    "SGD": ("sgd", "sgd-cosine", "sgd-warmup-cosine"),
    "Nesterov": ("nesterov", "nesterov-cosine", "nesterov-warmup-cosine"),
    "Adam": ("adam", "adam-cosine", *TUNED_ADAM),
    "Muon": ("muon", "muon-warmup-cosine"),
    "SAM": ("sam-warmup-cosine",),
    "Prodigy": ("prodigy", "prodigy-cosine"),
    "Schedule-Free": ("schedule-free", "schedule-free-warmup"),
}
UPDATES = (WINDOW_UPDATE, ONE_GRADIENT)
RIVALS = ("SGD", "Nesterov", "Adam")  # the paper's
FURTHER_RIVALS = ("Muon", "SAM", "Prodigy", "Schedule-Free")
HEADLINE = (*UPDATES, PRINTED, NORMALISED, *RIVALS)
TUNED = "tuned Adam"  # the better of `TUNED_ADAM`, once both have run

# The methods that are in no family, by how their optimizers' names begin.
OTHERS = {
    WINDOW: WINDOW_UPDATE,
    "nltgcr": ONE_GRADIENT,
    "soap": "SOAP",
    "lbfgs": "L-BFGS",
    "nonlinear-cg": "nonlinear CG",
    "anderson": "Anderson acceleration",
    "nanogpt-recipe": "nanoGPT's AdamW",
    "departing": "Algorithm 2 with departures",
}


def method_of(optimizer: str) -> str:
    """Return the plain name of an optimizer's method, whatever its schedule and arguments."""
    name = base_name(optimizer)
    found = [family for family, members in FAMILIES.items() if name in members]
    found += [plain for start, plain in OTHERS.items() if name.startswith(start)]
    return found[0] if found else name


def legend_entries(labels: list[str]) -> list[str]:
    """Return each line's plain name, and with it the optimizer where two lines would share one."""
    plain = [label if label in (*FAMILIES, TUNED) else method_of(label) for label in labels]
    pairs = zip(plain, labels, strict=True)
    return [f"{name} ({label})" if plain.count(name) > 1 else name for name, label in pairs]
