"""The example in each public error's docstring raises that error."""

import doctest

from fsdml import errors


def test_the_examples_run():
    failed, attempted = doctest.testmod(errors)
    assert attempted and not failed
