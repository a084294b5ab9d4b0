"""Grid, field and photometry files, one format a file."""
