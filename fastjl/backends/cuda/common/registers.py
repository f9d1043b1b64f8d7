"""Whether a kernel's arrays fit a thread's registers. The tests check that nothing spills."""

# The registers that ptxas needs besides a kernel's arrays, as found by compiling: for the common
# variants, for the others, and for Hadamard tiles without vector loads.
_USUAL_OTHER_REGISTERS, _OTHER_REGISTERS, _MOST_OTHER_REGISTERS = 40, 56, 72
_MOST_REGISTERS_PER_THREAD = 255
_MOST_RESIDENT_BLOCKS = 16  # what every architecture allows
_SCHEDULERS, _REGISTERS_PER_SCHEDULER = 4, 16384  # of a multiprocessor


def fits_registers(array_words: int, has_long_bounds_logic: bool = False) -> bool:
    """Whether a thread can hold that many 32-bit words of arrays without spilling."""
    others = _MOST_OTHER_REGISTERS if has_long_bounds_logic else _OTHER_REGISTERS
    return array_words + others <= _MOST_REGISTERS_PER_THREAD


def resident_blocks_for(threads: int, array_words: int) -> int:
    """The launch bound for a common variant. Without it ptxas would use more registers."""
    return min(max(1, most_threads_for(array_words) // threads), _MOST_RESIDENT_BLOCKS)


def most_threads_for(array_words: int) -> int:
    """How many threads of a multiprocessor have room for those arrays."""
    warps = _REGISTERS_PER_SCHEDULER // (32 * (array_words + _USUAL_OTHER_REGISTERS))
    return _SCHEDULERS * warps * 32
