"""What a command is given: a problem file or a stored model, and the parameter by `--set`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_fta.cli.destinations import check_outputs
from pymor_fta.io.problem_file.loading import LoadedProblem, read_problem
from pymor_fta.messages import counted, describe_unknown

Settings = Annotated[list[str] | None, Parameter(name='--set', consume_multiple=False)]


def is_stored_model(path: Path) -> bool:
    """Whether the file begins as a zip archive, which no problem file does."""
    if not path.is_file():
        return False
    with path.open('rb') as file:
        return file.read(4) == b'PK\3\4'


def load_problem_for(path: Path, outputs: Mapping[str, Path | None]) -> LoadedProblem:
    """The problem in `path`, unless one of the `outputs` would replace a file that it names."""
    problem, files = read_problem(path)
    check_outputs({f'{file}, which the problem reads': file for file in files}, outputs)
    return problem


def parse_numbers(text: str, complaint: str) -> list[float]:
    try:
        return [float(value) for value in text.strip('[]').split(',')]
    except ValueError:
        raise ValueError(complaint) from None


def parse_settings(settings: list[str] | None) -> dict[str, list[float]]:
    mu: dict[str, list[float]] = {}
    for setting in settings or ():
        name, _, text = (part.strip() for part in setting.partition('='))
        if name in mu:
            raise ValueError(f'--set gives {name} twice')
        mu[name] = parse_numbers(text, f'--set takes a name and numbers, as in mu=100,0.1, but got {setting!r}')
    return mu


def check_settings(mu: Mapping[str, list[float]], parameters: Mapping[str, int], complete: bool) -> None:
    for name, values in mu.items():
        if name not in parameters:
            raise ValueError(f'--set: {describe_unknown("parameter", name, list(parameters))}')
        if len(values) != parameters[name]:
            raise ValueError(f'--set: {name} has size {parameters[name]}, but got {counted(len(values), "value")}')
    missing = [f'--set {name}={",".join(["NUMBER"] * size)}' for name, size in parameters.items() if name not in mu]
    if complete and missing:
        raise ValueError(f'a parameter is missing; add {" ".join(missing)}')
