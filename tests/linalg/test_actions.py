import numpy as np
from support.internals import Dimension, OperatorAction, to_block
from support.strict import hide, strict_operator


def test_the_transpose_is_checked_ever_more_rarely_however_often_it_is_taken(monkeypatch):
    operator, checks = strict_operator('A', np.eye(3)), []
    size = Dimension(operator.source)
    action, block = OperatorAction(operator, shape=(size, size)), to_block(hide(np.ones((3, 1))), size)
    monkeypatch.setattr(OperatorAction, '_check_transpose', lambda self, block: checks.append(block))
    for _ in range(16):
        action.T @ block
    assert len(checks) == 5
