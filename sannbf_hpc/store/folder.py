"""A run folder: which system it holds, and where each stage lives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.store.files import read_json, write_json
from sannbf_hpc.store.ownership import refuse_foreign

_PUBLISHED = ("result.json", "history.csv", "observables.h5")
_OWN_NAMES = (*_PUBLISHED, "stages", "runs.json")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "run.json"

    @property
    def result_path(self) -> Path:
        return self.path / "result.json"

    @property
    def published_paths(self) -> list[Path]:
        """The copies at its top, under fixed names, of what the stages hold."""
        return [self.path / name for name in _PUBLISHED]

    def stage_path(self, label: str) -> Path:
        return self.path / "stages" / label

    def manifest(self) -> dict[str, Any]:
        if not self.manifest_path.is_file():
            raise InputError(f"{self.path}: not the folder of a run (it has no run.json). `sannbf run` makes one.")
        return read_json(self.manifest_path)

    def check_holds(self, identity: str) -> None:
        """Refuse a folder with another system's run, or with files of our names that no run made. Writes nothing."""
        if self.manifest_path.is_file():
            manifest = self.manifest()
            if manifest.get("identity") != identity:
                raise InputError(
                    f"{self.path} holds a run of another system ({manifest.get('description')}): the integrals, "
                    "the electrons or the spin differ. It is left as it was. Choose another folder with --out."
                )
            return refuse_foreign(self.published_paths)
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


def begin_runs(path: Path, names: list[str], summary: str) -> None:
    """Make a locked folder that of these runs, and take away the earlier `summary`, which was of other settings."""
    refuse_foreign([path / "runs.json", path / summary])
    (path / summary).unlink(missing_ok=True)
    write_json(path / "runs.json", {"runs": names})
