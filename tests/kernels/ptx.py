"""Run the PTX that Triton compiles for sm_80 on the CPU, by translating it to C.

Each thread of a block runs until it must wait for the others: at a barrier, or where a warp
exchanges registers. Every global access must be aligned, and lie in a tensor that was passed. It
knows the instructions that our float32 kernels compile to, and fails on any other.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from ctgrad.kernels.triton import sweep

RUNTIME = Path(__file__).with_name("ptx_runtime.c").read_text()
INFIX = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "rem": "%",
    "and": "&",
    "or": "|",
    "xor": "^",
}
ORDERED = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
UNORDERED = {"neu": "eq", "ltu": "ge", "leu": "gt", "gtu": "le", "geu": "lt"}  # the negations
ROUNDING = {"rmi": "floorf", "rpi": "ceilf", "rzi": "truncf", "rni": "rintf"}
STATEMENT = re.compile(r"(?:@(!?)(\S+)\s+)?([\w.:]+)\s*(.*);")


class Translator:
    """A method for each opcode takes its modifiers, which end in a type, and its operands."""

    def __init__(self, ptx):
        self.registers, self.waits = {}, 0
        body = ptx[ptx.index("\n{\n") + 3 : ptx.index("\n}\n")].replace("$", "")
        lines = (line.partition("//")[0].strip() for line in body.splitlines())
        code = "\n".join(self.statement(line) for line in lines if line and line[0] not in ".{}")
        resume = "".join(f"case {n}: goto wait{n};" for n in range(1, self.waits + 1))
        self.source = f"#define REGISTERS {len(self.registers)}\n" + RUNTIME.replace(
            "/* KERNEL */", f"switch (resume) {{{resume}}}\n{code}"
        )

    def statement(self, line):
        if line.endswith(":"):
            return f"{line};"
        negated, guard, name, self.text = STATEMENT.fullmatch(line).groups()
        opcode, *modifiers = name.split(".")
        operands = re.findall(r"\[.*?\]|[^\s,{}]+", self.text)
        if opcode in INFIX and not {"wide", "hi"} & {*modifiers}:
            code = self.assign(modifiers, operands, f"{{}} {INFIX[opcode]} {{}}")
        else:
            code = getattr(self, f"op_{opcode}")(modifiers, operands)
        return f"if ({negated}{self.value(guard, 'pred')}) {{{code}}}" if guard else code

    def value(self, operand, kind):
        if block := re.fullmatch(r"%(n?)ctaid\.([xyz])", operand):
            return f"{'grid' if block[1] else 'block'}[{'xyz'.index(block[2])}]"
        if operand in ("%tid.x", "global_smem"):
            return "thread" if operand == "%tid.x" else "0"
        if operand.startswith("%"):
            return f"r[{self.registers.setdefault(operand, len(self.registers))}].{kind}"
        return f"((Register){{.u64 = {operand.replace('0f', '0x').rstrip('U')}ULL}}).{kind}"

    def assign(self, modifiers, operands, formula, into=None):
        kind = modifiers[-1]
        result = formula.format(*(self.value(each, kind) for each in operands[1:]))
        result = f"({result}) & 1" if kind == "pred" else result
        result = f"saturated({result})" if "sat" in modifiers else result
        return f"{self.value(operands[0], into or kind)} = {result};"

    def wait(self):
        self.waits += 1
        return f"return {self.waits}; wait{self.waits}:;"

    def address(self, modifiers, operand, size):
        base, _, offset = operand.strip("[] ").replace(" ", "").partition("+")
        if "global" in modifiers:
            return f"checked({self.value(base, 'u64')} + ({offset or 0}), {size})"
        return f"(shared + {self.value(base, 'u32')} + ({offset or 0}))"

    def access(self, modifiers, place, values, move):
        size = int(modifiers[-1][1:]) // 8
        moves = (move(each, f"((Register *)(at + {n * size}))") for n, each in enumerate(values))
        return (
            f"{{char *at = {self.address(modifiers, place, size * len(values))}; {''.join(moves)}}}"
        )

    def op_ld(self, modifiers, operands):
        *targets, place = operands
        kind = modifiers[-1].replace("f", "u")  # narrow values fill the whole register
        if "param" in modifiers:
            number = place.rpartition("_")[2][:-1]
            return f"{self.value(targets[0], 's64')} = parameters[{number}].{kind};"
        return self.access(
            modifiers, place, targets, lambda to, at: f"{self.value(to, 's64')} = {at}->{kind};"
        )

    def op_st(self, modifiers, operands):
        kind = modifiers[-1]
        return self.access(
            modifiers,
            operands[0],
            operands[1:],
            lambda of, at: f"{at}->{kind} = {self.value(of, kind)};",
        )

    def op_red(self, modifiers, operands):
        assert "add" in modifiers and modifiers[-1] == "f32"
        address = self.address(modifiers, operands[-2], 4)
        return f"*(float *){address} += {self.value(operands[-1], 'f32')};"

    op_atom = op_red  # no kernel uses what it returns

    def op_bra(self, _, operands):
        return f"goto {operands[0]};"

    def op_ret(self, *_):
        return "return DONE;"

    def op_bar(self, *_):
        return self.wait()

    def exchange(self, offered, taken):
        return f"lanes[thread].u32 = {offered}; {self.wait()} {taken} {self.wait()}"

    def op_shfl(self, modifiers, operands):
        target, source, lane = (self.value(each, "u32") for each in operands[:3])
        other = {"bfly": f"thread ^ {lane}", "idx": f"WARP + ({lane} & 31)"}[modifiers[1]]
        return self.exchange(source, f"{target} = lanes[{other}].u32;")

    def op_redux(self, modifiers, operands):
        kind, sign = modifiers[-1], {"max": ">", "min": "<"}[modifiers[1]]
        target, each = self.value(operands[0], kind), f"lanes[WARP + n].{kind}"
        best = f"for (int n = 0; n < 32; n++) if (!n || {each} {sign} {target}) {target} = {each};"
        return self.exchange(self.value(operands[1], "u32"), best)

    def op_ldmatrix(self, modifiers, operands):
        assert "trans" not in modifiers
        reads = (
            f"{self.value(each, 'u32')} = *(uint32_t *)MATRIX_CELL({n});"
            for n, each in enumerate(operands[:-1])
        )
        return self.exchange(
            f"{self.address(modifiers, operands[-1], 16)} - shared", "".join(reads)
        )

    def op_mov(self, modifiers, operands):
        if "{" not in self.text:
            return self.assign(modifiers, operands, "{}")
        bits, packs = int(modifiers[-1][1:]), not self.text.startswith("{")
        whole = self.value(operands[0 if packs else 2], f"u{bits}")
        low, high = (self.value(each, f"u{bits // 2}") for each in operands[packs : packs + 2])
        if packs:
            return f"{whole} = {low} | (uint64_t){high} << {bits // 2};"
        return f"{low} = {whole}; {high} = {whole} >> {bits // 2};"

    def op_cvt(self, modifiers, operands):
        formula = f"{ROUNDING.get(modifiers[0], '')}({{}})"
        formula = f"integer({formula})" if modifiers[-1] == "f32" != modifiers[-2] else formula
        return self.assign(modifiers, operands, formula, modifiers[-2])

    def op_setp(self, modifiers, operands):
        test = modifiers[0]
        formula = f"{'!' * (test in UNORDERED)}({{}} {ORDERED[UNORDERED.get(test, test)]} {{}})"
        return self.assign(modifiers, operands, formula, "pred")

    def op_selp(self, modifiers, operands):
        target, yes, no = (self.value(each, modifiers[-1]) for each in operands[:3])
        return f"{target} = {self.value(operands[3], 'pred')} ? {yes} : {no};"

    def op_mul(self, modifiers, operands, plus=""):
        sign, bits = modifiers[-1][0], int(modifiers[-1][1:])
        if "hi" in modifiers:
            return self.assign(modifiers, operands, f"(__int128){{}} * {{}} >> {bits}")
        return self.assign(modifiers, operands, "(int64_t){} * {}" + plus, f"{sign}{2 * bits}")

    def op_mad(self, modifiers, operands):
        if "wide" not in modifiers:
            return self.assign(modifiers, operands, "{} * {} + {}")
        added = self.value(operands[3], f"{modifiers[-1][0]}{2 * int(modifiers[-1][1:])}")
        return self.op_mul(
            modifiers, operands[:3], " + " + added.replace("{", "{{").replace("}", "}}")
        )

    def shift(self, modifiers, operands, way):
        value, by = self.value(operands[1], modifiers[-1]), self.value(operands[2], "u32")
        return f"{self.value(operands[0], modifiers[-1])} = {value} {way} {by};"

    op_shl = functools.partialmethod(shift, way="<<")
    op_shr = functools.partialmethod(shift, way=">>")

    def op_bfe(self, modifiers, operands):
        kind, bits = modifiers[-1], int(modifiers[-1][1:])
        first, count = (self.value(each, "u32") for each in operands[2:])
        raised = f"{self.value(operands[1], f'u{bits}')} << ({bits} - {count} - {first})"
        typed = f"({'u' * (kind[0] == 'u')}int{bits}_t)({raised})"
        return f"{self.value(operands[0], kind)} = {typed} >> ({bits} - {count});"

    def function(self, modifiers, operands, of_floats, of_integers=None):
        return self.assign(
            modifiers, operands, of_floats if modifiers[-1] == "f32" else of_integers
        )

    op_fma = functools.partialmethod(function, of_floats="fmaf({}, {}, {})")
    op_sqrt = functools.partialmethod(function, of_floats="sqrtf({})")
    op_rcp = functools.partialmethod(function, of_floats="1 / {}")
    op_neg = functools.partialmethod(function, of_floats="-{}", of_integers="-{}")
    op_not = functools.partialmethod(function, of_floats=None, of_integers="~{}")
    op_abs = functools.partialmethod(function, of_floats="fabsf({})", of_integers="llabs({})")
    op_min = functools.partialmethod(
        function, of_floats="fminf({}, {})", of_integers="{0} < {1} ? {0} : {1}"
    )
    op_max = functools.partialmethod(
        function, of_floats="fmaxf({}, {})", of_integers="{0} > {1} ? {0} : {1}"
    )


@functools.cache
def compiled(ptx):
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-xc",
            "-",
            "-O0",
            "-w",
            "-fwrapv",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-lm",
            "-o",
        ]
        source = Translator(ptx).source
        subprocess.run(["gcc", *flags, f"{folder}/kernel.so"], input=source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/kernel.so").launch


def launch(kernel, programs, *arguments):
    """Stands in for `sweep.launch`, on tensors in the host's memory."""
    driver = mock.Mock()
    driver.get_current_device.return_value = "sm_80"
    driver.get_current_target.return_value = GPUTarget("cuda", 80, 32)
    active = "_active" if hasattr(triton.runtime.driver, "_active") else "active"
    with mock.patch.object(triton.runtime.driver, active, driver):
        ptx = kernel.run(*arguments, grid=(1,), warmup=True, **sweep.options(kernel, "cuda")).asm[
            "ptx"
        ]
    given = [
        each for each, slot in zip(arguments, kernel.params, strict=True) if not slot.is_constexpr
    ]
    words = [each.data_ptr() if torch.is_tensor(each) else each for each in given]
    spans = [(each.data_ptr(), each.nbytes) for each in given if torch.is_tensor(each)]
    arrays = [
        torch.tensor(each, dtype=torch.int64) for each in ([*words, 0, 0], spans, (*programs, 1, 1))
    ]
    faults = compiled(ptx)(*(ctypes.c_void_p(each.data_ptr()) for each in arrays), len(spans))
    assert faults >= 0, f"the threads of {kernel.__name__} wait at different barriers"
    assert faults == 0, f"{kernel.__name__} makes {faults} accesses out of bounds or out of line"
