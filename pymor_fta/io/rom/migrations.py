"""From each version of the stored format to the next."""

from collections.abc import Callable, Iterator

from pymor_fta.io.rom.archive import Arrays, Json

_NEW_IN_VERSION_3: dict[str, dict[str, Json]] = {
    'galerkin_model': {'input_compression': None},
    'system': {'adjoint_maps': None, 'algebraic': False},
    'enclosure': {'corners': None},
    'residual': {'parts': None},
    'stability': {'parts': None, 'frame': '', 'mass_defect': None},
}
_NEW_IN_VERSION_4: dict[str, dict[str, Json]] = {
    'galerkin_model': dict.fromkeys(['output_limits', 'rate_limits', 'rate_weight', 'previous_control', 'full_states']),
    'gap_certificate': {'outputs': None},
}


def _records(model: Json, *names: str) -> Iterator[dict[str, Json]]:
    """The records of these kinds, at any depth."""
    waiting = [model]
    while waiting:
        if isinstance(part := waiting.pop(), dict):
            waiting += part.values()
            if part.get('record') in names:
                yield part
        elif isinstance(part, list):
            waiting += part


def _add_fields(model: Json, defaults: dict[str, dict[str, Json]]) -> None:
    for record in _records(model, *defaults):
        for field, value in defaults[str(record['record'])].items():
            record.setdefault(field, value)


def _to_version_2(model: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Version 1 has no envelopes, and its certificates have an allowance for rounding instead."""
    for affine in _records(model, 'affine'):
        affine.setdefault('envelopes', [])
    return {'twice_reduced': False} | model if isinstance(model, dict) else model, arrays


def _to_version_3(model: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Version 2 has no split norm, no frame, no singular E and no compressed inputs."""
    _add_fields(model, _NEW_IN_VERSION_3)
    for certificate in _records(model, 'gap_certificate'):
        certificate['inputs'] = {'record': 'input_factor', 'B': certificate.get('inputs'), 'parts': None}
    return model, arrays


def _to_version_4(model: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Version 3 has no limits on outputs or rates, and nothing for new weights or for full states."""
    _add_fields(model, _NEW_IN_VERSION_4)
    for tracking in _records(model, 'tracking'):
        # Only the certificate tells whether the tracked outputs were compressed. Without one they may have been.
        gains = [certificate.get('tracking_gain') for certificate in _records(model, 'gap_certificate')]
        compressed = any(isinstance(gain, dict) and gain.get('compressed') for gain in gains)
        tracking.setdefault('compressed', compressed if gains else tracking.get('operator') is not None)
    return model, arrays


def _to_version_5(model: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Version 4 cannot tell what an initial error does to limited outputs for θ < 1."""
    _add_fields(model, {'output_factors': {'limited_terminal': None}})
    return model, arrays


# Step v rewrites the model's record and the arrays of version v as those of version v + 1.
MIGRATIONS: dict[int, Callable[[Json, Arrays], tuple[Json, Arrays]]] = {
    1: _to_version_2,
    2: _to_version_3,
    3: _to_version_4,
    4: _to_version_5,
}
