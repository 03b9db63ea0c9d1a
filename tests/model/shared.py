ROWS = 48  # of the fixture `mixed`
FULL = "y ~ x2 + x3 + x4 | x2 + x3 + x4"  # for the reading-skills data
