"""Read the ``errors`` argument of a fit, a hindcast or a verification.

The errors are observed − forecast, and the user has usually done that subtraction. If its two
*operands* are in the Dataset too, `subtraction` repairs what it did to fill values, packed numbers
and directions. The errors are then surveyed, which is one pass over their values.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, convert_pint_units, names_in_dataset, numeric_argument
from xar_uq._arguments.matching import require_same_selection
from xar_uq._samples.errors import subtraction
from xar_uq._samples.errors.symptoms import may_hide_fills
from xar_uq._samples.rows.survey import Survey
from xar_uq._values.cleaning import Cleaner, limited_by_component
from xar_uq._values.unwrapping import with_variable


class Surveyed(Protocol):
    """Any result of a pass over the data that includes a survey."""

    @property
    def survey(self) -> Survey:
        """The counts and the sample of each column, of which the first is the errors."""


S = TypeVar("S", bound=Surveyed)


@dataclass(frozen=True, eq=False)
class ErrorSource:
    """The ``errors`` argument, with what is needed to read it.

    Attributes
    ----------
    ds
        The data that the errors belong to.
    argument
        A variable's name, or a DataArray.
    periods
        By a variable's name, its known period, or None if it is known to have none.
    units
        The units of a fitted model's errors, to which pint quantities are converted.
    """

    ds: xr.Dataset
    argument: object
    periods: Mapping[str, float | None]
    units: str | None = None

    def survey_and_repair(self, errors: Errors, make_pass: Callable[[Errors], S]) -> S:
        """Make a pass over the errors that `read` gave, and another if they prove to need repair.

        Searching lazy variables for the operands is costly. So that is done only once a survey has
        shown many errors of exactly zero, as a fill value minus a fill value gives.
        """
        first_pass = make_pass(errors)
        if not may_hide_fills(errors, first_pass.survey):
            return first_pass
        repaired = self.read(search_lazy=True)
        return make_pass(repaired) if repaired.operands else first_pass

    def read(self, *, search_lazy: bool = False) -> Errors:
        """Find the errors, repair them if their operands are at hand, and convert their units.

        ``search_lazy`` allows lazy variables to be read in search of undeclared fill values.
        """
        ds = self.ds
        errors = numeric_argument(ds, self.argument, "errors", ["duration"])
        scalar_coords = [name for name, coord in ds.coords.variables.items() if not coord.ndim]
        require_same_selection(errors, ds, scalar_coords, "errors")
        names = (
            names_in_dataset(ds, errors)
            if isinstance(self.argument, xr.DataArray)
            else [self.argument]
        )

        # Subtraction may have passed the observations' valid range on to the errors.
        other_cleaners = (
            Cleaner.of(str(name), variable)
            for name, variable in ds.variables.items()
            if name not in names
        )
        error_name = "errors" if errors.name is None else str(errors.name)
        declared = Cleaner.of(error_name, errors.variable)
        cleaner = declared.for_errors(other_cleaners)
        limits_are_inherited = cleaner != declared
        if not limits_are_inherited:
            errors = with_variable(errors, limited_by_component(errors.variable))

        operands: tuple[Hashable, ...] = ()
        period = None
        repair = subtraction.repair_errors(
            ds, errors, cleaner, names, self.periods, search_lazy=search_lazy
        )
        if repair:
            errors, operands, period = repair
            # Repaired errors are plain numbers, with neither fill values nor packing.
            limits = (-np.inf, np.inf) if limits_are_inherited else (cleaner.low, cleaner.high)
            cleaner = Cleaner(cleaner.name, (), *limits)

        converted = convert_pint_units(errors, self.units, cleaner, is_difference=True)
        if converted is not errors:
            errors = converted
            cleaner = Cleaner(cleaner.name)  # the conversion has cleaned them
        return Errors(errors, cleaner, names, operands, period)
