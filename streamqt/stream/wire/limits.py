"""The bounds that keep a service's memory flat, whatever it is sent."""

MESSAGE_BYTES = 32 * 2**20
# ZeroMQ hangs up on a longer frame without reading it. Control requests, which carry plans, may be this long.
FRAME_BYTES = 256 * 2**20
LIST_ITEMS = 2**21
SOURCE_CHARACTERS = 128
# Small enough that the counters, which sum such indices, stay within MessagePack's integers.
SHOT_SAMPLES = 2**36
OPEN_SHOTS = 64
SOURCES = 1024
# Operators, and samples that wait for them.
PENDING_BYTES = 256 * 2**20
# Separate runs of indices in one shot, in one table of operators, or among a source's finished shots.
FRAGMENTS = 8192
KEPT_RESULTS = 1024
HISTORY_SHOTS = 500
WAITERS = 256
# Commands that wait to change settings. Each may hold a plan.
CHANGES = 16
WATCHED = 32
PLANS = 32
# All that waits: shots for their fits, solves and convergence traces.
BACKLOG_BYTES = 128 * 2**20
# What a producer keeps, to send again to a service that has restarted.
RESEND_BYTES = 64 * 2**20
SUBSCRIBER_MESSAGES = 4000
# An open shot keeps its frames for the journal's checkpoints up to this size.
CHECKPOINT_SHOT_BYTES = 2 * 2**20


def groups(dim: int) -> int:
    """The values of `group_by`. A pool can hold eight (d², d²) matrices, and all pools a gigabyte."""
    return min(1024, 2**30 // (64 * dim**4))


def open_shots(dim: int) -> int:
    """Fewer than OPEN_SHOTS above dimension 32, since each can hold two (d², d²) matrices."""
    return min(OPEN_SHOTS, 2**30 // (16 * dim**4))
