import ast
import subprocess
import sys

from tests.systems import ROOT

#: Each imports only from those after it, as in docs/layout.md.
ORDER = [
    "__main__", "cli", "pyscf", "api", "campaign", "report", "store", "optimize", "estimators", "sampling", "ansatz",
    "mps", "kernels", "spin", "hamiltonian", "settings", "streams", "parallel", "text", "errors",
]  # fmt: skip


def test_imports_go_one_way_and_only_parallel_knows_mpi():
    for path in (ROOT / "sannbf_hpc").rglob("*.py"):
        own = path.relative_to(ROOT / "sannbf_hpc").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own != "__init__" else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    package, layer, *_ = f"{getattr(node, 'module', alias.name)}.{alias.name}".split(".")
                    assert package != "mpi4py" or own == "parallel", path
                    if package == "sannbf_hpc" and layer != "__version__":
                        assert ORDER.index(layer) >= ORDER.index(own), f"{path} imports {layer}"


def test_help_loads_no_numerical_library():
    program = "import sys, sannbf_hpc.cli; sys.exit(bool({'numpy', 'torch', 'parsl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
