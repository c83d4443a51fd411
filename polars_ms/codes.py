"""Values of the working column `to` that are not states. States count from 0."""

CENSORED = -1
SPLIT = -2  # The stay goes on in the next row.
ENTERED = -3  # In a tally only: the row counts entries into the risk set.
