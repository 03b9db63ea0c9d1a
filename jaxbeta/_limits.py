"""Sizes past which jaxbeta refuses at once, rather than run out of memory or time."""

MAX_ROWS = 20_000_000
MAX_COLUMNS = 500  # of both submodels together, after factors and splines are expanded
MAX_CELLS = 400_000_000  # rows × those columns
MAX_EXHAUSTIVE_MODELS = 10**12
MAX_REPLICATIONS = 1_000_000
MAX_GRID_CELLS = 10_000
MAX_TOP = 100_000
MAX_FORMULA_LENGTH = 100_000  # characters
MAX_TERMS = 2_000  # written in a formula, or held at any step of its expansion
MAX_PRODUCTS = 100_000  # of two terms, formed in expanding one submodel
MAX_DEPTH = 200  # of brackets, or of the operations in one expression
MAX_SPLINE_DEGREE = 20
