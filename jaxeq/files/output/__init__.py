"""Writing results: output folders, tables and figures."""
