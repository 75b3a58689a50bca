import ast
import graphlib
import subprocess
import sys

from tests.systems import ROOT

#: Each imports only from those after it, as in docs/layout.md.
ORDER = [
    "__main__", "cli", "parsl", "api", "selftest", "cluster", "report", "campaign", "pyscf", "store", "solver",
    "perturbation", "starts", "control", "optimize", "symmetry", "estimators", "sampling", "ansatz", "ci", "mps",
    "kernels", "spin", "hamiltonian", "settings", "pieces", "streams", "parallel", "launcher", "text", "errors",
]  # fmt: skip
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sannbf_hpc").rglob("*.py")
    if path != ROOT / "sannbf_hpc" / "__init__.py"
}


def imports_of(path):
    """Also those inside functions, and those only for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


def test_imports_go_one_way_and_only_parallel_knows_mpi():
    for module, path in FILES.items():
        own = module.split(".")[1]
        for name in imports_of(path):
            assert not name.startswith("mpi4py") or own == "parallel", path
            if name in FILES:
                assert ORDER.index(name.split(".")[1]) >= ORDER.index(own), f"{path} imports {name}"


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imports_of(path)) & FILES.keys() for module, path in FILES.items()}
    assert sorted(graphlib.TopologicalSorter(graph).static_order()) == sorted(FILES)


def test_the_solver_opens_no_file():
    for module, path in FILES.items():
        if module.split(".")[1] in ORDER[ORDER.index("solver") : ORDER.index("mps")]:
            tree = ast.parse(path.read_text(encoding="utf-8"))
            used = {getattr(node, "attr", getattr(node, "id", None)) for node in ast.walk(tree)}
            assert not used & {"open", "print", "read_text", "write_text", "read_bytes", "write_bytes", "h5py"}, path


def test_help_loads_no_numerical_library_and_planning_no_torch():
    for module, heavy in (("cli", {"numpy", "torch", "parsl"}), ("campaign.run", {"torch", "numba"})):
        program = f"import sys, sannbf_hpc.{module}; sys.exit(bool({heavy} & set(sys.modules)))"
        assert subprocess.run([sys.executable, "-c", program]).returncode == 0
