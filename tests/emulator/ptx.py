"""Decodes a kernel's PTX into the instructions that driver.cpp runs."""

import ctypes
import re
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

# The registers that the driver fills, in its order. The parameters follow.
SPECIAL = ["%true", "%tid.x", "%laneid", *(f"%{n}ctaid.{a}" for n in ("", "n") for a in "xyz")]
UNWRITTEN = 2**64 - 1
# Modifiers that say how to round by default, to cache or to order, or how many operands follow.
IMPLIED = re.compile(
    r"rn|approx|ftz|uni|sync|aligned|cta|gpu|sys|relaxed|acquire|acq_rel|sc|volatile|nc|ca|cg"
    r"|L[12]::\w+|v[248]|x[124]|m8n8"
)
OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
STATEMENT = re.compile(r"([$\w]+):(?!:)|(?:@(!?)(\S+)\s+)?([.\w:]+)\s*([^;]*);")


class Flow(IntEnum):
    PLAIN, BRANCH, EXIT, BARRIER, COLLECTIVE = range(5)


FLOWS = {"bra": Flow.BRANCH, "ret": Flow.EXIT, "bar": Flow.BARRIER, "barrier": Flow.BARRIER}
COLLECTIVES = "bar.warp", "shfl", "redux", "ldmatrix", "stmatrix"


class Instruction(ctypes.Structure):
    _fields_ = [
        ("handler", ctypes.c_void_p),
        ("immediate", ctypes.c_int64),
        *((name, ctypes.c_int32) for name in ("flow", "guard", "negated", "count")),
        ("operands", ctypes.c_int32 * 10),
    ]


class Layout(ctypes.Structure):
    """machine.h's `Kernel`."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("code", "constants", "widths", "executions")),
        ("registers", ctypes.c_int32),
        ("parameters", ctypes.c_int32),
    ]


class Statement(NamedTuple):
    opcode: str
    operands: list[str]
    guard: str
    negated: bool


def _statements(body):
    """And the place of each label among them."""
    statements, labels = [], {}
    for label, negated, guard, opcode, rest in STATEMENT.findall(body):
        if label:
            labels[label] = len(statements)
        elif not opcode.startswith("."):
            statements.append(
                Statement(opcode, OPERAND.findall(rest), guard or "%true", bool(negated))
            )
    return statements, labels


def _handler_name(statement):
    parts = statement.opcode.replace("::cta", "").split(".")
    name = ".".join(re.sub(r"^b(?=\d)", "u", p) for p in parts if not IMPLIED.fullmatch(p))
    if name.startswith("ld.param"):
        kind = name.split(".")[-1]
        return f"mov.{kind}" if kind.startswith("f") else f"cvt.{kind[0]}64.{kind}"
    if name.startswith("mov") and "{" in "".join(statement.operands):
        return name.replace("mov", "unpack" if "{" in statement.operands[0] else "pack")
    return name


def _bits_of(operand, opcode):
    """What its register holds at the start."""
    if operand == "global_smem":
        return 0
    if operand[:2] in ("0f", "0d"):
        return int(operand[2:], 16)
    if not re.match(r"-?\d", operand):
        if not re.fullmatch(r"%(p|r|rs|rd|f|fd)\d+|[_a-z]\w*", operand):
            raise NotImplementedError(f"the emulator lacks the operand {operand} of {opcode}")
        return UNWRITTEN
    number = int(operand.rstrip("U"), 0)
    if opcode.endswith((".f32", ".f64")) and not opcode.startswith("cvt"):
        packed = struct.pack("f" if opcode.endswith("32") else "d", number)
        return int.from_bytes(packed, "little")
    return number % 2**64


class Kernel:
    """`address` is what the driver takes for a function."""

    def __init__(self, ptx, find_handler):
        ptx = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", ptx.split(".section")[0], flags=re.M)
        entry = re.search(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*)\}", ptx, re.S)
        self.name, head, body = entry.groups()
        parameters = re.findall(r"\.param \.[a-z](\d+)[^,]*?(\w+)\s*(?:,|$)", head)
        named = [*SPECIAL, *(name for _, name in parameters)]
        self._numbers, self._constants = {n: i for i, n in enumerate(named)}, [1] * len(named)
        statements, self._labels = _statements(body)
        self.opcodes = [statement.opcode for statement in statements]
        self.executions = np.zeros(len(statements), np.uint64)
        decoded = (self._decode(statement, find_handler) for statement in statements)
        self._code = (Instruction * len(statements))(*decoded)
        widths = np.array([int(bits) // 8 for bits, _ in parameters], np.int32)
        self._arrays = np.array(self._constants, np.uint64), widths, self.executions
        self._layout = Layout(
            ctypes.addressof(self._code),
            *(array.ctypes.data for array in self._arrays),
            len(self._constants),
            len(parameters),
        )
        self.address = ctypes.addressof(self._layout)

    def _register(self, operand, opcode):
        is_number = operand[0] in "-0123456789"
        if is_number or operand not in self._numbers:
            bits = _bits_of(operand, opcode)
            operand = bits if is_number else operand
            if operand not in self._numbers:
                self._numbers[operand] = len(self._constants)
                self._constants.append(bits)
        return self._numbers[operand]

    def _decode(self, statement, find_handler):
        name = _handler_name(statement)
        handler = find_handler(name.encode())
        if not handler:
            raise NotImplementedError(f"the emulator lacks {statement.opcode}, in {self.name}")
        flow = Flow.COLLECTIVE if name.startswith(COLLECTIVES) else FLOWS.get(name, Flow.PLAIN)
        values, address, immediate = [], [], 0
        for operand in statement.operands:
            parts = re.findall(r"[^\s,+{}\[\]]+", operand)
            if flow == Flow.BRANCH:
                immediate = self._labels[operand]
            elif operand.startswith("["):
                address, immediate = parts[:1], sum(map(int, parts[1:]))
            else:
                values += parts
        registers = [self._register(operand, statement.opcode) for operand in values + address]
        guard = self._register(statement.guard, "")
        details = flow, guard, statement.negated, len(registers), tuple(registers)
        return Instruction(handler, immediate, *details)
