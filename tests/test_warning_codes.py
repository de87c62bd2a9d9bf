"""Warning codes are documented, and survive copying and saving."""

import copy
import json
import pickle
import re
from pathlib import Path

from palmrun.warning_codes import Code, CodedWarning, code_of, with_prefix


def test_the_manual_lists_exactly_the_codes():
    page = (Path(__file__).parents[1] / "docs/warnings.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE) == list(Code)


def test_a_coded_warning_is_a_string_that_keeps_its_code():
    warning = CodedWarning(Code.NO_BLUR, "sharp")
    assert json.dumps([warning, warning.code]) == '["sharp", "no_blur"]'
    for each in (pickle.loads(pickle.dumps(warning)), copy.deepcopy(warning)):
        assert (each, code_of(each)) == ("sharp", Code.NO_BLUR)
    assert code_of(with_prefix("a.png: ", warning)) == Code.NO_BLUR
    assert code_of("from a user's method") == Code.OTHER
