"""One file for each study. benchmarks/study_rows.py says what it defines."""
