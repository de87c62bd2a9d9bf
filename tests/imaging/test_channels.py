import numpy as np
import pytest

from palmrun import InputError
from palmrun.imaging.channels import check_image


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros(5), r"1 to 4\), not \(5,\)"),
        (np.zeros((0, 5)), r"not \(0, 5\)"),
        (np.zeros((5, 5, 5)), r"not \(5, 5, 5\)"),
        (np.zeros((5, 5), complex), "not complex128"),
        (np.where(np.eye(5, k=3), np.inf, 1), "inf at row 0, column 3"),
    ],
)
def test_an_invalid_image_is_refused(image, message):
    with pytest.raises(InputError, match=message):
        check_image(image)


def test_the_limit_on_bands_can_be_removed():
    check_image(np.zeros((5, 5, 30)), max_bands=None)


def test_only_masked_values_may_be_nan():
    image = np.where(np.eye(5), np.nan, 1)
    check_image(np.ma.masked_invalid(image))
    with pytest.raises(InputError, match=r"Mask them\.$"):
        check_image(image, advice="Mask them.")
