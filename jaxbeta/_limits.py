"""Sizes past which jaxbeta refuses at once, rather than run out of memory or time."""

MAX_ROWS = 20_000_000
MAX_COLUMNS = 500  # of both submodels together, after factors and splines are expanded
MAX_CELLS = 400_000_000  # rows × those columns
MAX_EXHAUSTIVE_MODELS = 10**12
MAX_REPLICATIONS = 1_000_000
MAX_TOP = 100_000
