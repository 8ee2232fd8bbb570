"""One file for each method, and the pieces that several share. `loop.py` drives them all."""
