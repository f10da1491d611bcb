"""Each term has two *slots*, one for its a and one for its g: a_1, g_1, a_2, g_2, ...

A grouping is an array of *labels*, one row per unit and one column per slot; equal labels mean one
shared curve. The functions here take one slot or an array of them.
"""

from typing import Any

#: Pick the a slots, or the g slots, out of anything that has one entry per slot.
A_SLOTS, G_SLOTS = slice(0, None, 2), slice(1, None, 2)


def term_of(slot: Any) -> Any:
    return slot // 2


def is_g(slot: Any) -> Any:
    return slot % 2 == 1


def is_a(slot: Any) -> Any:
    return slot % 2 == 0


def slots_of(term: int) -> tuple[int, int]:
    """A term's a slot and its g slot."""
    return 2 * term, 2 * term + 1


def partner(slot: int) -> int:
    """The slot whose curve multiplies this one's."""
    return slot - 1 if is_g(slot) else slot + 1
