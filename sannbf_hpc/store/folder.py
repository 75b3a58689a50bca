"""A run folder: which system it holds, and where each stage lives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.store.files import read_json

_OWN_NAMES = ("result.json", "history.csv", "observables.h5", "stages", "runs.json")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "run.json"

    @property
    def result_path(self) -> Path:
        return self.path / "result.json"

    def stage_path(self, label: str) -> Path:
        return self.path / "stages" / label

    def manifest(self) -> dict[str, Any]:
        if not self.manifest_path.is_file():
            raise InputError(f"{self.path}: not the folder of a run (it has no run.json). `sannbf run` makes one.")
        return read_json(self.manifest_path)

    def check_holds(self, identity: str) -> None:
        """Refuse a folder with another system's run, or with files of ours that no run made. Writes nothing."""
        if self.manifest_path.is_file():
            manifest = self.manifest()
            if manifest.get("identity") != identity:
                raise InputError(
                    f"{self.path} holds a run of another system ({manifest.get('description')}): the integrals, "
                    "the electrons or the spin differ. It is left as it was. Choose another folder with --out."
                )
            return
        for name in _OWN_NAMES:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} has a `{name}` that no single run made. Choose another folder with --out."
                )


def run_folders(path: Path) -> list[RunFolder]:
    """The folder itself, or the runs of a `submit` of several."""
    if not (path / "runs.json").is_file():
        return [RunFolder(path)]
    folders = (RunFolder(path / name) for name in read_json(path / "runs.json")["runs"])
    return [folder for folder in folders if folder.manifest_path.exists()]
