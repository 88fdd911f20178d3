"""Size limits, which turn input that would exhaust memory or time into an error message.

docs/data-files.md states these figures.
"""

FILE_BYTES = 256 * 2**20  # of any file, and of what a compressed one unpacks to
NUMBERS = 25_000_000  # in one matrix, table or document
TABLE_ROWS = 2_000_000  # lines of a text table
LINE_CHARACTERS = 4_000_000  # in one line of a text table
NESTING = 32  # levels of YAML, JSON, GML or XML
ALIASED_VALUES = 1_000_000  # that all the YAML aliases of a file stand for together
STATES = 2_000
NODES = 50_000  # and as many rows of C
LINKS = 2_000_000
WINDOW = 20_000  # samples
EXCHANGES = 64  # per tick
TICKS = 10**12

# `design.cost` compares its estimates with these before the design step begins.
DESIGN_BYTES = 4 * 2**30
DESIGN_SECONDS = 600

TOO_MANY = f"it is above the limit of {NUMBERS:,} numbers or {TABLE_ROWS:,} lines; save only a part"
TOO_DEEP = f"nesting is deeper than the limit of {NESTING} levels; check the brackets"
