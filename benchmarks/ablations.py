from nltgcr_torch import NLTGCR

NoWindow = NoProbe = NoPreconditioner = None


def with_rule(r):
    return NLTGCR
