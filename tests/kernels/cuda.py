"""Compiled CUDA code, read by NVIDIA's cuobjdump and nvdisasm, which the extra `dev` brings."""

import importlib.metadata
import re
import subprocess
from typing import NamedTuple

import warp as wp


class Instruction(NamedTuple):
    """A branch has the number of the instruction that it goes to as its `target`."""

    number: int
    name: str
    target: int | None


def _output(program, *arguments):
    path = next(file for file in importlib.metadata.files(f"nvidia-cuda-{program}") if file.name == program)
    return subprocess.check_output([path.locate(), *arguments], text=True)


def compiled(kernel, folder):
    """The binary of its module for an H100."""
    (binary,) = wp.compile_aot_module(kernel.module, arch=90, module_dir=folder, use_ptx=False)
    return binary


def resource_usage(binary):
    """Each kernel's name, registers and bytes of stack."""
    usage = _output("cuobjdump", "--dump-resource-usage", binary)
    found = re.findall(r"Function (\w+?)_\w{8}_cuda_kernel_forward:\s+REG:(\d+) STACK:(\d+)", usage)
    return [(name.rpartition("__")[2], int(registers), int(stack)) for name, registers, stack in found]


def instructions(binary, kernel):
    """Those of the kernel's own body, without the routines for rare cases that follow it."""
    sections = re.split(r"\n\s*\.section\s+\.text\.", _output("nvdisasm", "--print-code", binary))
    text = next(section for section in sections[1:] if section.startswith(f"{kernel.key}_"))
    text = re.split(r"\n\$\S+:", text)[0]
    places, lines = {}, []
    for label, name, rest in re.findall(r"^(\.L_\w+):|/\*\w{4,}\*/\s+(?:@\S+ )?(\w+)(.*);", text, re.MULTILINE):
        if label:
            places[label] = len(lines)
        else:
            lines.append((name, re.search(r"\.L_\w+", rest) if name == "BRA" else None))
    return [Instruction(number, name, goal and places[goal[0]]) for number, (name, goal) in enumerate(lines)]


def loops(code):
    """The body of each loop, the shortest first."""
    ends = {own.target: own.number for own in code if own.target is not None and own.target < own.number}
    return sorted((code[first : last + 1] for first, last in ends.items()), key=len)


def step_loops(code):
    """Those of an elimination, for one quad of columns and on. The last loop with a barrier is that over the grid."""
    return [loop for loop in loops(code) if any(own.name == "BAR" for own in loop)][:-1]


def reflection(loop):
    """What a row does in one step: all that follows the barrier."""
    return loop[[own.name for own in loop].index("BAR") :]


def multiply_adds(code):
    return sum(own.name in ("FFMA", "DFMA") for own in code)
