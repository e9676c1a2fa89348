"""Total fractional-order variation."""

from torch import Tensor

from ctgrad.errors import check_choice
from ctgrad.geometry import Grid
from ctgrad.operators.fractional import BORDERS, SIDES, Fractional, check_order
from ctgrad.parameters import Value
from ctgrad.regularizers.base import PenaltyValues, Regularizer


class TFVValues(PenaltyValues):
    order: Tensor


class TFV(Regularizer[TFVValues]):
    """‖Dᵅx‖₁ for differences of a fractional order α, which leave fewer steps in a slope than TV.

    From Chen, Guo and Lu, "A total fractional-order variation regularized reconstruction method
    for CT".

    Args:
        order: α, up to 2. At 1 this is TV.
        isotropic: penalise the Euclidean norm of the differences at each pixel.
        side: `"left"`, `"right"` or `"riesz"`, as in `FractionalGradient`.
        border: beyond the image, `"edge"` repeats the last pixel and `"zero"` has zeros.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.TFV(order=1.2), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    gain = 0.8

    def __init__(
        self,
        order: Value = 1.2,
        weight: Value | None = None,
        strength: Value = 1.0,
        isotropic: bool = False,
        side: str = "left",
        border: str = "edge",
    ) -> None:
        super().__init__(weight, strength)
        self.declare("above 0", order=order)
        check_order(order)
        check_choice("side", side, SIDES)
        check_choice("border", border, BORDERS)
        self.grouped, self.side, self.border = isotropic, side, border

    def analyse(self, image: Tensor, grid: Grid, values: TFVValues) -> Tensor:
        return self._differences(grid).apply(image, values.order)

    def synthesise(self, field: Tensor, grid: Grid, values: TFVValues) -> Tensor:
        return self._differences(grid).transpose(field, values.order)

    def norm(self, like: Tensor, grid: Grid, values: TFVValues) -> Tensor:
        return self._differences(grid).norm(like, values.order)

    def _differences(self, grid: Grid) -> Fractional:
        return Fractional(grid.spacing, self.side, self.border)
