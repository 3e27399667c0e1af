"""The option `--set`, which gives the parameter."""

from collections.abc import Mapping

from pymor_fta.messages import counted, describe_unknown


def parse_numbers(text: str, complaint: str) -> list[float]:
    try:
        return [float(value) for value in text.strip('[]').split(',')]
    except ValueError:
        raise ValueError(complaint) from None


def parse_settings(settings: list[str]) -> dict[str, list[float]]:
    mu: dict[str, list[float]] = {}
    for setting in settings:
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
