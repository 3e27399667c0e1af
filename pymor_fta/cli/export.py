"""`pymor-fta export`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_fta.algorithms.reduction import reduce
from pymor_fta.cli.console import say_entry
from pymor_fta.cli.destinations import check_outputs, is_stream
from pymor_fta.cli.inputs import (
    Settings,
    check_settings,
    is_stored_model,
    load_problem_for,
    parse_numbers,
    parse_settings,
)
from pymor_fta.export.c_files import check_folder, export_c
from pymor_fta.export.c_source import check_name
from pymor_fta.export.fmu import export_fmu
from pymor_fta.io.files import prefix_errors
from pymor_fta.io.problem_file.controller_section import CONTROLLER_KEYS, read_controller, regulator_with
from pymor_fta.io.problem_file.values import check_table
from pymor_fta.io.rom.rom_file import load_rom
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import check_tolerance


def export_command(
    file: Path,
    /,
    *,
    output: Annotated[Path, Parameter(name=['--output', '-o'])],
    settings: Settings = None,
    name: str = 'regulator',
    horizon: int | None = None,
    input_noise: str | None = None,
    output_noise: str | None = None,
    rtol: float | None = None,
) -> None:
    """Write the regulator of the table [controller] as C, or as an FMU.

    Parameters
    ----------
    file
        A problem file, which is reduced at the parameter, or a stored model.
    output
        A folder for the C, or a file that ends in .fmu.
    settings
        The value of a parameter, as in --set mu=100,0.1. Give one for each parameter.
    name
        The prefix of the names in C.
    horizon
        The steps of a plan, in place of the table's.
    input_noise
        The standard deviation of the inputs, or one for each as in 0.1,0.2, in place of the table's.
    output_noise
        The same for the sensors.
    rtol
        The tolerance to which a problem file is reduced. The default is 1e-4.
    """
    mu, is_fmu = parse_settings(settings), output.suffix.lower() == '.fmu'
    check_name(name)
    if not is_fmu:
        check_folder(output, name)
    elif is_stream(output):
        raise ValueError(f'--output {output} is a pipe or a device, but an FMU needs a file of its own')
    outputs = {'--output': output if is_fmu else None}
    check_outputs({'the input': file}, outputs)
    model: OptimalControlModel
    if is_stored := is_stored_model(file):
        if rtol is not None:
            raise ValueError(f'--rtol is for a problem file, but {file} is reduced already')
        model = load_rom(file)
        with prefix_errors(file):
            table = dict(check_table(model.controller_table or {}, (), CONTROLLER_KEYS))
    else:
        model, table = (problem := load_problem_for(file, outputs)).fom, dict(problem.controller)
    check_settings(mu, model.parameters, complete=True)

    if horizon is not None:
        table['horizon'] = horizon
    for key, text in (('input_noise', input_noise), ('output_noise', output_noise)):
        option = f'--{key.replace("_", "-")}'
        if text is not None:
            numbers = parse_numbers(text, f'{option} takes numbers, as in 0.1,0.2, but got {text!r}')
            table[key] = numbers[0] if len(numbers) == 1 else numbers
        elif key not in table:
            raise ValueError(f'a regulator needs {key}; add {option} NUMBER, or give it in the table [controller]')
    table = read_controller(table, model.system)
    if not is_stored:
        model = reduce(model, [mu], rtol=1e-4 if rtol is None else check_tolerance('--rtol', rtol)).rom
        say_entry('reduced', repr(model))
    (export_fmu if is_fmu else export_c)(regulator_with(table, model, mu), output, name)
    say_entry('written', str(output) if is_fmu else f'{name}.h, {name}.c and {name}_example.c in {output}')
