"""The projection from I and Q to the normalised signal r.

A sample has four parts, x = (I12, Q12, I23, Q23), in ADC codes. A calibration turns them into r in
two steps. Its `unmixing`, if it has one, takes the crosstalk out of each channel:

    x' = matrix @ x + offset

Each channel is then turned and scaled so that even parity is +1 and odd parity is -1:

    r = Re(weight * (I' + iQ')) - shift / scale,  where weight = exp(-i angle) / scale

Together the steps are one affine map, which `Projection` holds. Each kernel takes its factors from
there, and only lays them out for its own lanes.

The map is evaluated in several orders, which agree except in the last bits. They cannot be merged,
because a saved run must replay to exactly the same events, and a last bit can move an event:

    a stream's samples     `Projection` on each sample, in `samples`
    a stream's bins        `Projection` on each sum of codes, in `bins`
    arrays and shots       `project_in_two_steps`
    the alarms on I and Q  `plane_positions`, which keeps the imaginary part as well
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes, Floats

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData


class Projection(NamedTuple):
    """r = own_i * I + own_q * Q + other_i * I_other + other_q * Q_other + offset.

    Each field holds two numbers, for channels 12 and 23. I and Q are the channel's own, and I_other
    and Q_other are those of the other channel, whose factors are zero unless there is crosstalk.
    """

    own_i: Floats
    own_q: Floats
    other_i: Floats
    other_q: Floats
    offset: Floats

    @classmethod
    def of(cls, calibration: "CalibrationData") -> Self:
        """Both steps of a calibration, multiplied out."""
        channels = calibration.channels
        # Re(weight * (I + iQ)) = Re(weight) I - Im(weight) Q, so the conjugate holds both factors.
        matrix = np.diag(np.conj([channel.weight for channel in channels])).view(float)
        offset = np.array([-channel.shift / channel.scale for channel in channels])
        if calibration.unmixing:
            offset = matrix @ np.array(calibration.unmixing.offset) + offset
            matrix = matrix @ np.array(calibration.unmixing.matrix)
        return cls.of_matrix(matrix, offset)

    @classmethod
    def of_matrix(cls, matrix: Floats, offset: Floats) -> Self:
        """The projection r = matrix @ (I12, Q12, I23, Q23) + offset, for a `(2, 4)` matrix."""
        from_i12, from_q12, from_i23, from_q23 = matrix.T
        return cls(
            own_i=np.array([from_i12[0], from_i23[1]]),
            own_q=np.array([from_q12[0], from_q23[1]]),
            other_i=np.array([from_i23[0], from_i12[1]]),
            other_q=np.array([from_q23[0], from_q12[1]]),
            offset=offset,
        )

    def scaled(self, factor: float) -> "Projection":
        """The projection that gives r times `factor`."""
        return Projection(*(field * factor for field in self))


def project_in_two_steps(calibration: "CalibrationData", raw: NDArray[Any]) -> Floats:
    """r of `(..., 2)` raw samples, real or complex: first the unmixing, then each channel."""
    if calibration.unmixing:
        raw = calibration.unmixing.apply(raw.astype(np.result_type(raw, float), copy=False))
    channels = [channel.apply(raw[..., k]) for k, channel in enumerate(calibration.channels)]
    return np.stack(channels, axis=-1)


def plane_positions(
    calibration: "CalibrationData", origin: Complexes
) -> tuple[Complexes, Complexes]:
    """The map to weight * (I' + iQ' - origin), whose real part is r less a constant.

    Args:
        calibration: Gives the unmixing and each channel's weight.
        origin: For each channel, the I' + iQ' that is to lie at zero.

    Returns:
        The `(2 channels, 4 parts)` factors of I12, Q12, I23, Q23, and each channel's constant.
    """
    weights = np.array([channel.weight for channel in calibration.channels])
    unmixing = calibration.unmixing
    matrix = np.array(unmixing.matrix) if unmixing else np.eye(4)
    offset = np.array(unmixing.offset if unmixing else np.zeros(4)).view(complex)
    to_unmixed = matrix[::2] + 1j * matrix[1::2]
    return weights[:, None] * to_unmixed, weights * (offset - origin)
