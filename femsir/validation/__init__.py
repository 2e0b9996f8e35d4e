"""The three views held against each other: verdicts, distances and convergence studies."""
