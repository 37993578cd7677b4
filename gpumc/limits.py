"""The stated limits. Input past one is refused before anything is allocated for it."""

ASSETS = 64
STEPS = 200_000
PATHS = 2**48
OUTPUTS = 160  # prices and Greeks of one kernel, and likewise its controls
TERMS = 10_000  # numbers in a list that is not a schedule or a grid
DRAW_ROWS = 40_000  # steps times draws a step, for a sampler that fills a buffer
KNOTS = 500  # points of a curve, or cash dividends
GRID_CELLS = 1_000_000
NESTING = 8
YEARS = 200.0
ENSEMBLE_BYTES = 8 * 2**30  # paths that the caller asks to keep
TRAINING_BYTES = 2**28  # paths that train an exercise rule
FILE_BYTES = 2**30
CELL_CHARACTERS = 2**23
ROWS = 2_000_000
COLUMNS = 1_000
SCENARIOS = 1_000
SCENARIO_PRICES = 5_000_000  # scenarios times rows
