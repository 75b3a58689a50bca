import importlib.metadata
import re
import subprocess


def resource_usage(binary):
    """Each kernel's name, registers and bytes of stack, by NVIDIA's cuobjdump, which the extra `dev` brings."""
    program = next(file for file in importlib.metadata.files("nvidia-cuda-cuobjdump") if file.name == "cuobjdump")
    usage = subprocess.check_output([program.locate(), "--dump-resource-usage", binary], text=True)
    found = re.findall(r"Function (\w+?)_\w{8}_cuda_kernel_forward:\s+REG:(\d+) STACK:(\d+)", usage)
    return [(name.rpartition("__")[2], int(registers), int(stack)) for name, registers, stack in found]
