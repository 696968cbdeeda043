"""The ``exactf`` command: its subcommands, and how a mistake is reported."""

from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from derive.errors import ExactfError
from exactf.commands import (
    anova,
    components,
    contrasts,
    designs,
    fit,
    measurement,
    plans,
    variances,
)
from exactf.commands.output import complain, standard_streams


def _version() -> str:
    from importlib.metadata import version

    return version("exactf")


app = App(
    name="exactf",
    help="Expected mean squares and exact F tests for designs with random factors.\n\n"
    'For example:\n  exactf anova data.csv "y ~ A*B" --random B',
    help_format="plaintext",
    version=_version,
    default_parameter=Parameter(negative=(), json_list=False, json_dict=False),
    result_action="return_value",
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    *(anova.anova, components.components, contrasts.contrasts, variances.ratio, variances.robust),
    *(fit.fit, measurement.gauge, measurement.icc),
    *(designs.ems, designs.verify, plans.power, plans.simulate),
)
for _index, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_index)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one message and the exit status 2."""
    try:
        with standard_streams():
            app(arguments, exit_on_error=False, print_error=False)
    except ExactfError as error:
        return _fail(str(error))
    except CycloptsError as error:
        error.verbose = False
        command = " ".join(["exactf", *(error.command_chain or ())])
        if isinstance(error, UnusedCliTokensError):
            error.msg = f"{error}\nPut a formula in quotes, and join a list with commas."
        return _fail(f"{error}\nSee '{command} --help'.")
    except MemoryError:
        return _fail("Out of memory. Use fewer terms or levels, or read the data from Parquet.")
    return 0


def _fail(message: str) -> int:
    complain(message)
    return 2
