import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs" / "estimation.md"


def test_the_manuals_examples_pass_their_own_assertions():
    examples = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
