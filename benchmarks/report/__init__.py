"""Tables, plots and the results page, all computed from result files."""
