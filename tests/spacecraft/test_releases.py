import pytest

from gaiastate.errors import InputError
from gaiastate.spacecraft.esa_gaps import gap_rows
from gaiastate.spacecraft.releases import get_release


def test_other_names_of_a_release():
    assert get_release(" EDR3") is get_release("dr3")
    assert get_release("dr5") is get_release("mission")
    assert gap_rows("edr3") == gap_rows("dr3")
    with pytest.raises(InputError, match="unknown release 'dr6'"):
        get_release("dr6")
