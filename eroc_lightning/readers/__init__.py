"""Reader studies: their files, statistics, sizing and text. No torch."""
