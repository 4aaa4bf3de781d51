"""Linear algebra, threads and files, for every stage."""
