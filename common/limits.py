"""Limits that owner, master and worker agree on. docs/limits.md lists them for users."""

ID_PATTERN = r"^[a-z0-9][a-z0-9-]{0,63}$"  # of a data set, a job or a study

MAX_COLUMNS = 10_000
MAX_BLOCKS = 16_384
MAX_BLOCK_BYTES = 2**32 - 1  # the largest msgpack `bin`
MAX_ROUNDS = 1_000_000
MAX_REPLICAS = 16
MAX_CONTROL_BYTES = 2**20
MAX_OPERAND_BYTES = 2**29
MAX_RESULT_BYTES = 960_000_000  # with its job's status, it must fit SQLite's row of 10⁹ bytes

MAX_SEATS = 100
MAX_STUDY_COLUMNS = 1_000
MAX_MATCHED_ROWS = 2**28  # of one owner's table, in a study by columns
MAX_UNCUT_BYTES = 2**24  # of all parts together, if each comes as one block and the master cuts them
MAX_STUDY_STEPS = 256
MAX_MESSAGE_BYTES = 2**25

MAX_ANALYSTS = 50  # in a network, which has at most MAX_SEATS sites
MAX_WAITING_QUESTIONS = 100  # that the master keeps for one network
MAX_QUESTION_BYTES = 2**18
MAX_QUESTION_NUMBER = 2**31 - 1  # and the most attempts at one
