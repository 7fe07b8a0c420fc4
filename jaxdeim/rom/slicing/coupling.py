"""Two questions about one operation: whether it couples many entries, and whether it is linear."""

import numpy as np

from jaxdeim.rom.slicing import dependence
from jaxdeim.rom.slicing.calls import program_of
from jaxdeim.rom.slicing.programs import Operation, is_inexact
from jaxdeim.rom.slicing.slices import Slice

_WIDE_IF_LINEAR = 64  # Cutting a linear operation is safe, so this many entries are enough.
_WIDE_LOOP = 1 / 32  # If one entry needs this share of an array, a patch's points need it all.
_PROBED = np.array([[0.37], [0.5], [0.71]])  # the entries that are tried, as shares of the result

_INDEXED = {"gather", "dynamic_slice", "dynamic_update_slice"}
_LINEAR = """
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice dynamic_update_slice fft gather imag neg pad real reduce_sum
    reduce_window_sum reshape rev scatter-add scatter-sub select_n sharding_constraint slice split
    squeeze stack sub tile transpose unstack
"""
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_SOLVES = {"custom_linear_solve", "triangular_solve", "tridiagonal_solve"}


def is_affine(op: Operation) -> bool:
    """Whether its results are sure to be an affine function of the operands that vary."""
    if not all(map(is_inexact, [*op.results, *(op.operands[i] for i in op.traced)])):
        return False
    if op.name in _PRODUCTS:
        return len(op.traced) == 1
    if op.name in _SOLVES:
        return op.traced == [len(op.inputs) - 1]
    if op.name == "div":
        return op.traced == [0]
    return op.name in _LINEAR.split()


def is_wide(op: Operation, side: int) -> bool:
    """Whether one entry of its results reads about a line of a grid with this `side`, or more."""
    indices_vary = op.name in _INDEXED and not all(is_inexact(op.operands[i]) for i in op.traced)
    if not op.results or (op.name in dependence.RULES and not indices_vary):
        return False
    program = program_of(lambda operands: op.run(*operands), op, op.traced)
    wanted = [(_PROBED * x.size).astype(int)[:, : x.size] for x in op.results]
    sliced, line = Slice(program, wanted, False), max(side // 2, 1)
    most = min(line, _WIDE_IF_LINEAR) if is_affine(op) else line
    reads = zip(sliced.reads, (op.operands[i].size for i in op.traced), strict=True)
    spreads = any(table.shape[1] > max(line, _WIDE_LOOP * size) for table, size in reads)
    return spreads or any(coupling.fan_in > most for coupling in sliced.couplings)
