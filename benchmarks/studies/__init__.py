"""One file for each study. benchmarks/study.py says what it defines."""
