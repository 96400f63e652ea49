"""From a name, a path or text to a model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from compartmental.errors import CompartmentalError, check_count, suggestion, warn
from compartmental.files.text import PathLike, as_path, decode, normalise, read_bytes
from compartmental.ir.records import Source
from compartmental.ir.values import as_mapping
from compartmental.language.elaborate import elaborate, warn_of_unused
from compartmental.model import Model

_MOST_BYTES = 50_000_000


def shipped_models() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"  # a checkout
    return {path.stem: path for path in sorted(folder.glob("*.epi"))}


def _build(text: str, origin: str, folder: Path, dimensions: Mapping[str, int] | None) -> Model:
    sizes = {
        name: check_count(f"The size of {name}", size)
        for name, size in as_mapping(dimensions or {}, "dimensions").items()
    }
    system = elaborate(Source(text, origin, sizes), folder)
    warn_of_unused(system)
    return Model(system)


def parse(text: str, *, dimensions: Mapping[str, int] | None = None) -> Model:
    """Reads a model from text. `dimensions` resizes ranges of integers; tables are found in the working directory."""
    if not isinstance(text, str):
        raise CompartmentalError(f"parse takes the model's text, not {type(text).__name__}. For a file, use load.")
    return _build(normalise(text).encode(errors="replace").decode(), "<model>", Path(), dimensions)


def load(model: PathLike, *, dimensions: Mapping[str, int] | None = None) -> Model:
    """Reads a shipped model by name, or an .epi file. `dimensions` resizes ranges of integers."""
    shipped = shipped_models()
    if isinstance(model, str) and ("\n" in model or "->" in model):
        raise CompartmentalError("load takes a name or a path, and this looks like a model's text. Use parse for that.")
    is_shipped = isinstance(model, str) and model in shipped
    path = shipped[str(model)] if is_shipped else as_path(model)
    if not path.suffix and len(path.parts) == 1 and len(path.name) < 200 and not path.is_file():
        local = [str(each) for each in Path().glob("*.epi")]
        raise CompartmentalError(
            f"There is no shipped model or file called {str(model)!r}. {suggestion(model, [*shipped, *local])}"
        )
    content, origin = read_bytes(path, _MOST_BYTES), path.name if is_shipped else str(path)
    text, guessed = decode(content, path)
    if guessed and not all(line.split("#")[0].isascii() for line in text.split("\n")):
        warn(
            f"{path} is not UTF-8, so it was read as {guessed}. Check its names and descriptions, and save it as UTF-8."
        )
    return _build(text, origin, path.parent, dimensions)
